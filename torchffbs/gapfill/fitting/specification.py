"""What the user has decided about the model of one variable. The fit decides the rest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from torchffbs.base.arrays import require_count
from torchffbs.errors import InputError
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.bounds import Bounds, BoundsKey
from torchffbs.gapfill.model.counts import LIKELIHOODS
from torchffbs.gapfill.model.cycles import Cycle, parse_cycles
from torchffbs.gapfill.model.estimate import Estimate, JointEstimate
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.fixable import FIXABLE, VARIANCES, checked_parameters
from torchffbs.gapfill.model.instruments import Instruments
from torchffbs.gapfill.model.transforms import TRANSFORMS
from torchffbs.gapfill.model.transport import Transport

_LEAST_OUTLIER_LIMIT = 3  # below it, ordinary values would be left out as outliers
_FEWEST_VALUES = 10  # twice the main field's parameters
_PLACE_VARIANCES = ("place_variance", "place_cycle_variance")
_TRANSFORM_KEYS = (*TRANSFORMS, "angle")
_SWITCHES = {"auto": None, "true": True, "false": False}


@dataclass(frozen=True)
class Specification:
    """The keys that shape the model. `fill` describes the first four.

    Attributes:
        fixed: The parameters that are not to be fitted. `noise_variance` is in the data's units.
        earlier: An estimate whose whole model is taken, apart from what `fixed` and `outlier_limit` change.
        is_final: Whether `earlier` is applied as it is, with its own validation, to data that must be like its own.
        bounds: Those that the user gave, or `None` if they are to be guessed or taken from `earlier`.
        cycles: Those that the mean must have, or `None` if the data are to say.
        slope: Whether it has a slope, or `None` likewise.
        barrier: Whether distances go round masked cells, or `None` likewise.
    """

    fit_width: int = 30
    transform: str = "auto"
    likelihood: str = "gaussian"
    outlier_limit: float | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)
    earlier: Estimate | None = None
    is_final: bool = False
    bounds: Bounds | None = None
    cycles: tuple[Cycle, ...] | None = None
    slope: bool | None = None
    barrier: bool | None = None

    def __post_init__(self) -> None:
        require_count(self.fit_width, "fit_width", 1)
        if self.transform not in _TRANSFORM_KEYS:
            raise InputError(f"transform is {self.transform!r}; it must be one of {', '.join(_TRANSFORM_KEYS)}.")
        if self.transform == "angle" and self.bounds not in (None, Bounds()):
            raise InputError("transform=angle is for values that wrap round, which have no bounds; leave out bounds=.")
        if self.likelihood not in LIKELIHOODS:
            raise InputError(f"likelihood is {self.likelihood!r}; it must be one of {', '.join(LIKELIHOODS)}.")
        if self.likelihood != "gaussian" and self.transform not in ("auto", "none"):
            raise InputError(f"likelihood={self.likelihood} has a link of its own; leave out transform=.")
        if self.likelihood != "gaussian" and self.bounds not in (None, Bounds()):
            raise InputError(f"likelihood={self.likelihood} has bounds of its own; leave out bounds=.")
        own_variances = [self.fixed.get(name) for name in _PLACE_VARIANCES]
        if self.fixed.get("cell_means") == 0 and any(own_variances):
            raise InputError("cell_means is fixed at 0, so the places have no variances of their own; leave one out.")
        if self.fixed.get("cell_means") == 1 and own_variances == [0, 0]:
            raise InputError("cell_means is fixed at 1, and both of its variances at 0; leave one of them out.")
        limit = self.outlier_limit
        if limit and (isinstance(limit, str) or not _LEAST_OUTLIER_LIMIT <= limit < math.inf):
            raise InputError(
                f"outlier_limit is {self.outlier_limit}; it must be {_LEAST_OUTLIER_LIMIT} or more, or 0 for none."
            )

    @classmethod
    def from_keys(
        cls,
        *,
        fit_width: int = fit_width,
        transform: str = transform,
        likelihood: str = likelihood,
        outlier_limit: float | None = None,
        fixed: Mapping[str, float] | None = None,
        bounds: BoundsKey = "auto",
        cycles: object = "auto",
        slope: object = "auto",
        barrier: object = "auto",
    ) -> "Specification":
        """Check the user's keys for one variable."""
        return cls(
            fit_width=fit_width,
            transform=transform,
            likelihood=likelihood,
            outlier_limit=outlier_limit,
            fixed=checked_parameters(fixed or {}),
            bounds=Bounds.from_key(bounds),
            cycles=parse_cycles(cycles),
            slope=_parse_switch("slope", slope),
            barrier=_parse_switch("barrier", barrier),
        )

    def reusing(self, estimate: JointEstimate, number: int, path: object = "The model") -> "Specification":
        """The specification that takes over the output with this `number` of an estimate, which is kept at `path`."""
        output = estimate.outputs[number]
        earlier = estimate.variables[output.first]
        family = earlier.model.family
        transform = "angle" if output.circle else family.transform
        if self.transform not in ("auto", transform):
            raise InputError(f"{path} was fitted with transform={transform}; leave out transform=, or reuse=.")
        if self.likelihood not in ("gaussian", family.likelihood):
            raise InputError(
                f"{path} was fitted with likelihood={family.likelihood}; leave out likelihood=, or reuse=."
            )
        return replace(self, earlier=earlier, transform="angle" if output.circle else self.transform)

    @property
    def is_free(self) -> bool:
        """Whether the fit chooses the fields."""
        return not self.is_one_field and self.earlier is None

    @property
    def is_one_field(self) -> bool:
        """Whether the model is the main field alone, which is what fixing one of its parameters selects."""
        return any(name in FIXABLE for name in self.fixed) and self.earlier is None

    @property
    def fixes_all(self) -> bool:
        """Whether every parameter of the one-field model is fixed."""
        return self.is_one_field and set(FIXABLE) <= set(self.fixed)

    @property
    def knows_the_fields(self) -> bool:
        """Whether no parameter of the fields is left to fit."""
        return self.fixes_all or self.earlier is not None

    @property
    def angle(self) -> bool | None:
        """Whether the variable is an angle, or `None` if no key rules out a guess."""
        is_open = self.is_free and (self.transform, self.likelihood, self.bounds) == ("auto", "gaussian", None)
        return None if is_open else self.transform == "angle"

    @property
    def knows_the_mean(self) -> bool:
        """Whether an earlier model gives all the mean's terms and their variances. Formats 1 and 2 lack them."""
        if self.earlier is None or self.cycles is not None or self.slope is not None:
            return False
        form = self.earlier.model.mean
        return bool(form.clock_kind) and self._implied().get("cell_means", 0) <= form.cell_means

    def instruments_for(self, record: Record) -> Instruments:
        """The instruments of a record, with all that any earlier model knows of them."""
        return (self.earlier.model.instruments if self.earlier else Instruments()).for_data(record.instruments)

    def check(self, record: Record) -> None:
        """Raise unless a record has enough values, and can have the terms that are asked for."""
        count = np.count_nonzero(record.has_value)
        if count < (1 if self.knows_the_fields else _FEWEST_VALUES):
            raise InputError(
                f"There are {count} values, and a fit needs {_FEWEST_VALUES}; fix every parameter, or reuse."
            )
        self.instruments_for(record)
        clock = record.clock
        for cycle in self.cycles or ():
            cycle.check(clock)
        if self.slope and not clock.step:
            raise InputError("slope=true needs more than one time step; leave out slope=.")

    def _implied(self) -> dict[str, float]:
        """The fixed parameters, with the choices of terms that follow from them."""
        implied = {}
        if any(self.fixed.get(name) for name in _PLACE_VARIANCES):
            implied["cell_means"] = 1.0
        elif self.fixed.get("place_variance") == 0 and self.fixed.get("cell_means") != 1:
            implied["cell_means"] = 0.0
        if "surface_variance" in self.fixed:
            implied["trend"] = 2.0 if self.fixed["surface_variance"] else 0.0
        return implied | dict(self.fixed)

    @property
    def fixes_a_variance(self) -> bool:
        """Whether the size of the intervals is already decided, so that validation must not change it."""
        return self.earlier is not None or any(name in self.fixed for name in VARIANCES)

    @property
    def transport(self) -> Transport:
        """The transport that is decided already, with zeros for what is not."""
        earlier = self.earlier.model.transport if self.earlier else Transport()
        return earlier.with_parameters(self.fixed)

    def known_parameters(self, family: Family, record: Record) -> dict[str, float]:
        """The parameters that the fit must leave alone for a record, all on the scale of a family that is tried."""
        stated_variance = record.stated_variance
        known = {}
        if self.earlier:
            known = replace(self.earlier.model, instruments=self.instruments_for(record)).parameters
        if not self.knows_the_mean:
            known = {name: value for name, value in known.items() if not name.startswith(("place_", "wander_"))}
        known |= self._implied()
        if "noise_variance" in self.fixed:
            known["noise_variance"] = family.noise_on_scale(self.fixed["noise_variance"])
        elif self.earlier:
            factor = self.earlier.stated_error_factor or (1.0 if self.is_final else None)
            if stated_variance and factor:  # else `reuse` takes the noise of an earlier result, as it does the rest
                known["noise_variance"] = factor * family.noise_on_scale(stated_variance)
        elif stated_variance is not None or not family.has_noise:
            known["noise_variance"] = family.noise_on_scale(stated_variance or 0.0)
        if self.outlier_limit is not None:
            known["outlier_limit"] = self.outlier_limit
        if self.barrier is not None:
            weight = known.get("barrier") or 1.0
            known["barrier"] = weight if self.barrier else 0.0
        return known


def _parse_switch(name: str, key: object) -> bool | None:
    if str(key).lower() not in _SWITCHES:
        raise InputError(f"{name} is {key!r}; it must be auto, true or false.")
    return _SWITCHES[str(key).lower()]
