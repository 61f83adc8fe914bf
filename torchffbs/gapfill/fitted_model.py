"""The fitted model that users hold."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.source import Source
from torchffbs.gapfill.array_sources import Data, Mask, open_sources, require_data, variables_of
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.fitting.joint_specification import JointSpecification, require_same_variables
from torchffbs.gapfill.from_arrays import Extent, fill_array, fit_whole_array
from torchffbs.gapfill.keys import BEYOND_THE_DATA, INPUT, RESULTS, SOLVER, TILES, TIMES, among, require_known
from torchffbs.gapfill.model.estimate import JointEstimate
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

    _estimate: JointEstimate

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
        With several variables, each name starts with its variable's.
        """
        of_variables = []
        for own in self._estimate.variables:
            rows = [row for part in own.model.parts for row in part.rows()] + own.model.instrument_rows
            of_mean = {name: term.estimate for name, term in (own.offsets | own.mean_terms).items()}
            of_variables.append({row.name: row.value for row in rows} | of_mean)
        model = self._estimate.model
        correlations = {name: value for part in model.correlations_by_part().values() for name, value in part.items()}
        return model.with_prefixes(of_variables) | correlations

    @property
    def standard_errors(self) -> dict[str, float]:
        """The standard error of each parameter that was estimated, by name. A result stores few of them."""
        terms = self._estimate.model.with_prefixes([own.offsets | own.mean_terms for own in self._estimate.variables])
        errors = {**self._estimate.standard_errors, **{name: term.standard_error for name, term in terms.items()}}
        return {name: errors[name] for name in self.parameters if name in errors}

    def fill(self, data: Data, mask: Mask = None, **keys: Any) -> xr.Dataset:
        """Fill the gaps of the data that the model was fitted to, or of other data of the same kind.

        Args:
            data: A grid or station series, with NaN for gaps, and with the model's time step; or a `Dataset`.
            mask: Non-zero on the cells to model, or `"observed"` for those seen at least once.
            **keys: Those of `torchffbs.fill` that do not shape the model, such as `samples`, `forecast` and `at`. The
                fit's own `time`, `x`, `y`, `time_step`, `missing` and `keep` are the defaults. Its covariates, its
                exposure and its sensor must be passed again, unless `data` has them under their names.

        Returns:
            What `torchffbs.fill` returns. The validation's scores are those of the fit; `holdout` tests these data.
        """
        require_known(keys, (*RESULTS, *TIMES, *BEYOND_THE_DATA, *TILES, *SOLVER, *INPUT), caller="A model's fill")
        job = self._job(Settings(**among(keys, SOLVER, RESULTS)))
        extent = Extent(**among(keys, BEYOND_THE_DATA, TILES))
        return fill_array(self._open(data, mask, among(keys, INPUT, TIMES)), job, extent)

    def state_space(self, data: Data, mask: Mask = None, **keys: Any) -> StateSpaceProblem:
        """The model and the data as the library takes them, for `hvs`, `gibbs`, gradients and the rest.

        Give `hvs` a `tolerance` to get the mean that `fill` gives; without one it is the paper's approximation.

        Args:
            data: A grid or station series, with NaN for gaps, and with the model's time step; or a `Dataset`.
            mask: Non-zero on the cells to model, or `"observed"` for those seen at least once.
            **keys: `forecast`, `device`, and the keys of the model's `fill` that say how to read the data.
        """
        require_known(keys, ("forecast", "device", *INPUT), caller="state_space")
        settings = Settings(samples=0, **among(keys, SOLVER))
        sources = self._open(data, mask, among(keys, INPUT))
        whole = fit_whole_array(sources, self._job(settings), Extent(**among(keys, BEYOND_THE_DATA)))
        return state_space_problem(whole, settings)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a small NetCDF file, which `load` and the key `reuse` take. It replaces only an earlier saved model."""
        write_estimate(self._estimate, path)

    def _job(self, settings: Settings) -> Job:
        return Job(JointSpecification.final(self._estimate), settings)

    def _open(self, data: Data, mask: Mask, keys: Mapping[str, Any]) -> list[Source]:
        """Open data as those of the fit were opened, wherever the `keys` do not say otherwise."""
        require_data(data)
        outputs = self._estimate.outputs
        first = self._estimate.variables[0]
        covariates = list(first.coefficients)
        keys = {**first.data.reading, **{name: value for name, value in keys.items() if value is not None}}
        if isinstance(data, xr.Dataset) and all(output.name in data for output in outputs):
            keys.setdefault("variable", [output.name for output in outputs])
        if "covariates" not in keys:
            keys["covariates"] = {name: _named_array(data, name, key="covariates") for name in covariates}
        sensors = [own.data.sensor for own in self._estimate.variables if own.data.sensor]
        if "sensor" not in keys and sensors:
            keys["sensor"] = _named_array(data, sensors[0], key="sensor").name
        keys["sensor"] = JointSpecification.final(self._estimate).sensor_to_read(keys.get("sensor"))

        arrays = variables_of(data, mask, keys)
        require_same_variables([str(array.name) for array in arrays], self._estimate)
        if "exposure" not in keys:
            exposures = [self._estimate.variables[output.first].data.exposure for output in outputs]
            named = zip(arrays, exposures, strict=True)
            keys["exposure"] = {array.name: _named_array(data, name, key="exposure") for array, name in named if name}
        sources = open_sources(arrays, mask, keys, angles=[output.circle is not None for output in outputs])
        if set(sources[0].covariates) != set(covariates):
            raise InputError(
                f"The model was fitted with the covariates {', '.join(covariates) or 'none'}, and these data have "
                f"{', '.join(sources[0].covariates) or 'none'}; pass the same ones, or fit anew."
            )
        return sources


def _named_array(data: Data, name: str, key: str) -> xr.DataArray:
    """The coordinate or variable that stands for an array which the fit had, and which `key` does not give."""
    if name not in (data.variables if isinstance(data, xr.Dataset) else data.coords):
        raise InputError(f"The model was fitted with {name}, which is no coordinate of these data; pass it in {key}=.")
    return data[name]
