"""Whether an earlier model suits other data."""

from torchffbs.errors import InputError
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.model.estimate import DataDescription, Estimate


def notes_on_reuse(now: Estimate, earlier: Estimate | None) -> list[str]:
    """Notes on the signs that an earlier model does not suit these data."""
    if earlier is None:
        return []
    notes = []
    if earlier.model.instruments and not now.model.instruments:
        reference = earlier.model.instruments.reference
        notes.append(f"The model tells instruments apart; without sensor=, these values count as read by {reference}.")
    if now.data.units and earlier.data.units and now.data.units != earlier.data.units:
        notes.append(
            f"The model was fitted to data in {earlier.data.units}, and these are in {now.data.units}; "
            "convert them if that is another unit."
        )
    before = earlier.model.family.attributes
    after = now.model.family.attributes
    if "transform_offset" in after and "transform_offset" not in before:
        notes.append(
            f"Some values lie at a bound, so the model's transform gets an offset of {after['transform_offset']:.3g}. "
            "Its variances were fitted without one; fit anew for the right intervals."
        )
    return notes


def require_alike(data: DataDescription, specification: Specification) -> None:
    """Raise if any earlier model's persistence or ranges would mean something else for these data."""
    if specification.earlier is None:
        return
    fitted_to = specification.earlier.data
    if not (specification.is_final or fitted_to.step):  # a stored result records no step to compare
        return
    if data.step and fitted_to.step and data.step != fitted_to.step:
        raise InputError(
            f"The model was fitted in steps of {fitted_to.step}, and these data have steps of {data.step}; "
            "pass the model's step as time_step=, or fit anew."
        )
    if fitted_to.distance_units and data.distance_units != fitted_to.distance_units:
        raise InputError(
            f"The model has its distances in {fitted_to.distance_units}, and these data in {data.distance_units}; "
            "give their coordinates the same units, or fit anew."
        )
