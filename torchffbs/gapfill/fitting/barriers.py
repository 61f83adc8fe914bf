"""Giving records the coordinates that lead round their masked cells, wherever a model may need them."""

from collections.abc import Sequence
from dataclasses import replace

from torchffbs.errors import InputError
from torchffbs.files.output.results import ResultLayout
from torchffbs.gapfill.data.detours import Detours
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.joint_specification import JointSpecification
from torchffbs.gapfill.model.joint_model import JointModel


def find_detours(results: ResultLayout, specification: JointSpecification) -> Detours | None:
    """Those of the whole grid that some data lie on, unless its mask parts nothing, or no model would use them."""
    places = results.arrangement.places
    if places.x.ndim != 2 and any(each.barrier for each in specification.each):
        raise InputError("barrier=true needs a grid with masked cells, and these data are at stations; leave it out.")
    earlier = specification.earlier
    has_one_already = earlier is not None and earlier.model.has_barrier
    may_have_one = (
        (each.is_free or has_one_already) if each.barrier is None else each.barrier for each in specification.each
    )
    return Detours.of(places, results.cells) if any(may_have_one) else None


def with_detours(records: Sequence[Record], detours: Detours | None) -> list[Record]:
    """Records of the same places, with the further coordinates of those places."""
    if detours is None:
        return list(records)
    domain = replace(records[0].domain, detours=detours.at(records[0].domain.locations))
    return [replace(record, domain=domain) for record in records]


def notes_on_barrier(model: JointModel, detours: Detours | None) -> list[str]:
    """A note if a barrier was asked for, or comes with an earlier model, and has nothing to act on."""
    if detours is not None or not model.has_barrier:
        return []
    return ["The model has a barrier, but no masked cells part these places, so distances are straight; see mask=."]
