"""What the user has decided about the model. The fit decides the rest."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from torchffbs.base.arrays import require_count
from torchffbs.errors import InputError
from torchffbs.files.output.writing import read_attributes
from torchffbs.gapfill.model.bounds import Bounds, BoundsKey
from torchffbs.gapfill.model.counts import LIKELIHOODS
from torchffbs.gapfill.model.estimate import Estimate
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.fixable import FIXABLE, VARIANCES, checked_parameters
from torchffbs.gapfill.model.stored import estimate_from_attributes, has_whole_model
from torchffbs.gapfill.model.transforms import TRANSFORMS
from torchffbs.gapfill.model.transport import Transport

_LEAST_OUTLIER_LIMIT = 3  # below it, ordinary values would be left out as outliers


@dataclass(frozen=True)
class Specification:
    """The keys that shape the model. `fill` describes the first four.

    Attributes:
        fixed: The parameters that are not to be fitted. `noise_variance` is in the data's units.
        earlier: An estimate whose whole model is taken, apart from what `fixed` and `outlier_limit` change.
        is_final: Whether `earlier` is applied as it is, with its own validation, to data that must be like its own.
        bounds: Those that the user gave, or `None` if they are to be guessed or taken from `earlier`.
    """

    fit_width: int = 30
    transform: str = "auto"
    likelihood: str = "gaussian"
    outlier_limit: float | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)
    earlier: Estimate | None = None
    is_final: bool = False
    bounds: Bounds | None = None

    def __post_init__(self) -> None:
        require_count(self.fit_width, "fit_width", 1)
        if self.transform not in TRANSFORMS:
            raise InputError(f"transform is {self.transform!r}; it must be one of {', '.join(TRANSFORMS)}.")
        if self.likelihood not in LIKELIHOODS:
            raise InputError(f"likelihood is {self.likelihood!r}; it must be one of {', '.join(LIKELIHOODS)}.")
        if self.likelihood != "gaussian" and self.transform not in ("auto", "none"):
            raise InputError(f"likelihood={self.likelihood} has a link of its own; leave out transform=.")
        if self.likelihood != "gaussian" and self.bounds not in (None, Bounds()):
            raise InputError(f"likelihood={self.likelihood} has bounds of its own; leave out bounds=.")
        if self.outlier_limit and not _LEAST_OUTLIER_LIMIT <= self.outlier_limit < math.inf:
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
        reuse: str | os.PathLike[str] | None = None,
        bounds: BoundsKey = "auto",
    ) -> "Specification":
        """Check the user's keys, and read the file that `reuse` names. One of format 1 lends fixed parameters."""
        if fixed and not hasattr(fixed, "items"):
            raise InputError(f"fixed is a {type(fixed).__name__}; pass a dict of values, as {{'smoothness': 0.5}}.")
        parameters = checked_parameters(fixed or {})
        earlier = None
        if reuse is not None:
            attributes = read_attributes(Path(reuse).expanduser())
            if has_whole_model(attributes):
                earlier = estimate_from_attributes(attributes, reuse)
            else:
                lent = checked_parameters({name: attributes[name] for name in FIXABLE if name in attributes})
                parameters = lent | parameters
        specification = cls(
            fit_width=fit_width,
            transform=transform,
            likelihood=likelihood,
            outlier_limit=outlier_limit,
            fixed=parameters,
            earlier=earlier,
            bounds=Bounds.from_key(bounds),
        )
        if earlier:
            family = earlier.model.family
            if transform not in ("auto", family.transform):
                raise InputError(
                    f"{reuse} was fitted with transform={family.transform}; leave out transform=, or reuse=."
                )
            if likelihood not in ("gaussian", family.likelihood):
                raise InputError(
                    f"{reuse} was fitted with likelihood={family.likelihood}; leave out likelihood=, or reuse=."
                )
        return specification

    @property
    def is_free(self) -> bool:
        """Whether the fit chooses every part of the model."""
        return not self.fixed and self.earlier is None

    @property
    def is_one_field(self) -> bool:
        """Whether the model is the main field alone, which is what fixing a parameter selects."""
        return bool(self.fixed) and self.earlier is None

    @property
    def fixes_all(self) -> bool:
        """Whether every parameter of the one-field model is fixed."""
        return self.is_one_field and set(FIXABLE) <= set(self.fixed)

    @property
    def fixes_a_variance(self) -> bool:
        """Whether the size of the intervals is already decided, so that validation must not change it."""
        return self.earlier is not None or any(name in self.fixed for name in VARIANCES)

    @property
    def transport(self) -> Transport:
        """The transport that is decided already, with zeros for what is not."""
        earlier = self.earlier.model.transport if self.earlier else Transport()
        return earlier.with_parameters(self.fixed)

    def known_parameters(self, family: Family, stated_variance: float | None) -> dict[str, float]:
        """The parameters that the fit must leave alone, all on this family's scale.

        Args:
            family: The family that is being tried.
            stated_variance: The variance of a value of precision one, if the input states its errors.
        """
        known = self.earlier.model.parameters if self.earlier else {}
        known |= self.fixed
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
        return known
