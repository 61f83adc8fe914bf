"""Data that has been opened but not yet loaded."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from torchffbs.files.instruments import InstrumentNames
from torchffbs.files.options import ReadOptions
from torchffbs.files.values.circle import Circle

if TYPE_CHECKING:
    from torchffbs.files.polygons.outlines import Polygons

COVARIATE = "covariates/"  # What starts the key of a covariate in `Source.companions`.
LENT = "_is_lent"  # The attribute of a coordinate that is there only for a key to name, and not for the results.


@dataclass(frozen=True)
class Source:
    """An opened variable, with its coordinates and the arrays that go with it.

    `Observations.from_source` loads it, and `problem_size` gives its size without loading it.

    Attributes:
        data: The variable. A grid's values are still on disk; a table has dimensions (time, location).
            Where instruments have values side by side, as in a table, it has a further dimension for them.
        mask: Non-zero on the cells to model, or `"observed"`, or None for all cells.
        options: The keys that it was read with.
        is_table: Whether it came from rows of time, place and value.
        notes: What to tell the user.
        error_variance: The stated variance of each value.
        counts: How many measurements each value is the mean of, if no variance is stated.
        paths: The files that it came from, with folders and patterns expanded.
        error_sd: The stated standard deviation of each value, in place of its variance.
        is_raster: Whether it came from GeoTIFF files.
        tally: Counts of what is left out, which joined files add to as they load.
        covariates: What may explain the data, by name. Each varies in time, in space or in both.
        exposure: The population or the number of trials behind each count.
        scatter: The sum of squares of the `counts` measurements about their mean.
        below: The detection limit of each value that is known only to be at or below it, and NaN elsewhere.
        sensor: The instrument of each value, as text or codes, along any of the data's dimensions.
        instruments: The names of the instruments, once a source with a `sensor` has been opened.
        circle: The range of the values, once a source that holds angles has been opened.
        polygons: The area that `mask` was made from, if any. It bounds the places of `at` too.
    """

    data: xr.DataArray
    mask: xr.DataArray | np.ndarray | str | None = None
    options: ReadOptions = field(default_factory=ReadOptions)
    is_table: bool = False
    notes: list[str] = field(default_factory=list)
    error_variance: xr.DataArray | None = None
    counts: xr.DataArray | None = None
    paths: tuple[Path, ...] = ()
    error_sd: xr.DataArray | None = None
    is_raster: bool = False
    tally: Counter[str] = field(default_factory=Counter)
    covariates: dict[str, xr.DataArray] = field(default_factory=dict)
    exposure: xr.DataArray | None = None
    scatter: xr.DataArray | None = None
    below: xr.DataArray | None = None
    sensor: xr.DataArray | None = None
    instruments: InstrumentNames | None = None
    circle: Circle | None = None
    polygons: "Polygons | None" = None

    @property
    def exposure_name(self) -> str:
        """What the exposure is called in messages, and in a table of other places."""
        return str(getattr(self.exposure, "name", None) or "exposure")

    @property
    def explanatory_names(self) -> list[str]:
        """The names of the covariates, and that of the exposure if there is one."""
        names = list(self.covariates)
        if self.exposure is not None:
            names.append(self.exposure_name)
        return names

    @property
    def num_instruments(self) -> int:
        """The number of instruments, which is 1 without a sensor."""
        return 1 if self.instruments is None else len(self.instruments.names)

    def companions(self) -> dict[str, xr.DataArray]:
        """Returns the arrays that are cut and joined with the data: mask, errors, exposure, sensor and covariates.

        The key of a covariate is `covariates/NAME`, and that of any other array is the name of its attribute.
        """
        arrays = {key: getattr(self, key) for key in ("mask", "error_variance", "error_sd", "exposure", "sensor")}
        arrays |= {COVARIATE + name: array for name, array in self.covariates.items()}
        return {key: array for key, array in arrays.items() if isinstance(array, xr.DataArray)}

    def with_companions(self, change: Callable[[xr.DataArray], xr.DataArray]) -> "Source":
        """Returns a copy in which `change` is applied to each array of `companions`."""
        return self.replacing({key: change(array) for key, array in self.companions().items()})

    def replacing(self, arrays: Mapping[str, xr.DataArray]) -> "Source":
        """Returns a copy with these arrays, each keyed by the name of its attribute or as `covariates/NAME`."""
        covariates = dict(self.covariates)
        attributes: dict = {}
        for key, array in arrays.items():
            if key.startswith(COVARIATE):
                covariates[key.removeprefix(COVARIATE)] = array
            else:
                attributes[key] = array
        return replace(self, covariates=covariates, **attributes)
