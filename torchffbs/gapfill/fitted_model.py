"""The fitted model that users hold."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.source import Source
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.from_arrays import Extent, fill_array, fit_whole_array, open_source, require_array
from torchffbs.gapfill.keys import BEYOND_THE_DATA, INPUT, RESULTS, SOLVER, TILES, among, require_known
from torchffbs.gapfill.model.estimate import Estimate
from torchffbs.gapfill.model.stored import estimate_from_attributes, saved_attributes, write_estimate
from torchffbs.gapfill.model.table import table
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.state_space_problem import StateSpaceProblem, state_space_problem


@dataclass(frozen=True, repr=False)
class FittedModel:
    """A model that `fit` or `load` returns. It cannot be changed, and prints as a table.

    It keeps the transform or the likelihood, the fields, the noise, the calibration and what it learned of the mean.
    On data from other times the mean starts from that. On data that overlap its own, the mean is found anew.
    """

    _estimate: Estimate

    def __repr__(self) -> str:
        return table(self._estimate)

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds what `save` writes, and so does not depend on the model's internal classes."""
        return saved_attributes(self._estimate)

    def __setstate__(self, attributes: Mapping[str, object]) -> None:
        object.__setattr__(self, "_estimate", estimate_from_attributes(attributes, "A pickled model"))

    @property
    def parameters(self) -> dict[str, float]:
        """Each number of the table but the covariates' coefficients, by name.

        Variances are on the model's scale. So is that of the noise, which `fixed` takes in the data's units.
        """
        model = self._estimate.model
        of_parts = {row.name: row.value for part in model.parts for row in part.rows()}
        return of_parts | {name: term.estimate for name, term in self._estimate.mean_terms.items()}

    @property
    def standard_errors(self) -> dict[str, float]:
        """The standard error of each parameter that was estimated, by name. A result stores only the mean's."""
        of_mean = {name: term.standard_error for name, term in self._estimate.mean_terms.items()}
        return {**self._estimate.standard_errors, **of_mean}

    def fill(self, data: xr.DataArray, mask: xr.DataArray | np.ndarray | str | None = None, **keys: Any) -> xr.Dataset:
        """Fill the gaps of the data that the model was fitted to, or of other data of the same kind.

        Args:
            data: A grid or station series, with NaN for gaps, and with the model's time step.
            mask: Non-zero on the cells to model, or `"observed"` for those seen at least once.
            **keys: Those of `torchffbs.fill` that do not shape the model, such as `samples`, `forecast` and `at`. The
                fit's own `time`, `x`, `y`, `time_step`, `missing` and `keep` are the defaults. Its covariates and its
                exposure must be passed again, unless they are coordinates of `data`.

        Returns:
            What `torchffbs.fill` returns. The validation's scores are those of the fit; `holdout` tests these data.
        """
        require_known(keys, (*RESULTS, *BEYOND_THE_DATA, *TILES, *SOLVER, *INPUT), caller="A model's fill")
        job = self._job(Settings(**among(keys, SOLVER, RESULTS)))
        extent = Extent(**among(keys, BEYOND_THE_DATA, TILES))
        return fill_array(self._open(data, mask, among(keys, INPUT)), job, extent)

    def state_space(
        self, data: xr.DataArray, mask: xr.DataArray | np.ndarray | str | None = None, **keys: Any
    ) -> StateSpaceProblem:
        """The model and the data as the library takes them, for `hvs`, `gibbs`, gradients and the rest.

        Give `hvs` a `tolerance` to get the mean that `fill` gives; without one it is the paper's approximation.

        Args:
            data: A grid or station series, with NaN for gaps, and with the model's time step.
            mask: Non-zero on the cells to model, or `"observed"` for those seen at least once.
            **keys: `forecast`, `device`, and the keys of the model's `fill` that say how to read the data.
        """
        require_known(keys, ("forecast", "device", *INPUT), caller="state_space")
        settings = Settings(samples=0, **among(keys, SOLVER))
        source = self._open(data, mask, among(keys, INPUT))
        whole = fit_whole_array(source, self._job(settings), Extent(**among(keys, BEYOND_THE_DATA)))
        return state_space_problem(whole, settings.device)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a small NetCDF file, which `load` and the key `reuse` take. It replaces only an earlier saved model."""
        write_estimate(self._estimate, path)

    def _job(self, settings: Settings) -> Job:
        return Job(Specification(earlier=self._estimate, is_final=True), settings)

    def _open(
        self, data: xr.DataArray, mask: xr.DataArray | np.ndarray | str | None, keys: Mapping[str, Any]
    ) -> Source:
        """Open data as those of the fit were opened, wherever the `keys` do not say otherwise."""
        require_array(data)
        fitted_to = self._estimate.data
        covariates = list(self._estimate.coefficients)
        keys = {**fitted_to.reading, **{name: value for name, value in keys.items() if value is not None}}
        if "covariates" not in keys:
            keys["covariates"] = {name: _coordinate(data, name, key="covariates") for name in covariates}
        if "exposure" not in keys and fitted_to.exposure:
            keys["exposure"] = _coordinate(data, fitted_to.exposure, key="exposure")
        source = open_source(data, mask, **keys)
        if set(source.covariates) != set(covariates):
            raise InputError(
                f"The model was fitted with the covariates {', '.join(covariates) or 'none'}, and these data have "
                f"{', '.join(source.covariates) or 'none'}; pass the same ones, or fit anew."
            )
        return source


def _coordinate(data: xr.DataArray, name: str, key: str) -> xr.DataArray:
    """The coordinate that stands for an array which the fit had, and which `key` does not give."""
    if name not in data.coords:
        raise InputError(f"The model was fitted with {name}, which is no coordinate of these data; pass it in {key}=.")
    return data[name]
