"""An estimate as the attributes of a file. A saved model, `posterior.nc` and `posterior.zarr` share this form.

Format 1 has the eleven parameters of `FIXABLE`, for one field without a transform. Format 2 has all parameters and the
family. In both, `noise_variance` is in the data's units, and format 2 adds `model_noise_variance` on the model's scale.
Format 3 adds the form of the mean and what was learned of it; see `stored_mean.py`.
A saved model is without `noise_variance`, and with its standard errors and its `DataDescription`.
"""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.options import first_line
from torchffbs.files.output.result_coordinates import storable
from torchffbs.files.output.results import FORMAT_ATTRIBUTE, FORMAT_VERSION, TITLE_ENDING
from torchffbs.files.output.writing import output_path, read_attributes
from torchffbs.gapfill.model.bounds import Bounds
from torchffbs.gapfill.model.components import FURTHER_FIELDS, MainField
from torchffbs.gapfill.model.counts import LIKELIHOODS, Counts
from torchffbs.gapfill.model.estimate import DataDescription, Estimate
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.fixable import FIXABLE, checked_parameters
from torchffbs.gapfill.model.learned_mean import Coefficient
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.stored_mean import (
    FORM_ATTRIBUTE,
    LEARNED_ATTRIBUTE,
    form_as_text,
    form_from_text,
    learned_as_text,
    learned_from_text,
)
from torchffbs.gapfill.model.transforms import TRANSFORMS, Transform

_MODEL_NOISE = "model_noise_variance"
_SAVED_MODEL = "fitted_to"  # the attribute with the `DataDescription`, which only a saved model has
_VALIDATION = "validation_"
_STANDARD_ERROR = "_standard_error"


def model_attributes(model: Model) -> dict[str, object]:
    """The family and every parameter of a model, by the names that files give them."""
    parameters = model.parameters
    parameters[_MODEL_NOISE] = parameters.pop("noise_variance")
    cycles = "+".join(cycle.label for cycle in model.mean.cycles) or "none"
    return model.family.attributes | parameters | {"cycles": cycles}


def whole_model_attributes(model: Model) -> dict[str, object]:
    """All that `model_from_attributes` needs to make the model again."""
    return model_attributes(model) | {FORM_ATTRIBUTE: form_as_text(model.mean)}


def estimate_attributes(estimate: Estimate) -> dict[str, object]:
    """What every result records of its estimate."""
    attributes = whole_model_attributes(estimate.model)
    attributes["distance_units"] = estimate.data.distance_units
    attributes |= {_VALIDATION + name: score for name, score in estimate.validation.items()}
    if coefficients := estimate.coefficients.values():
        attributes["covariates"] = "+".join(estimate.coefficients)
        attributes["coefficients"] = np.array([each.estimate for each in coefficients])
        attributes["coefficient_errors"] = np.array([each.standard_error for each in coefficients])
    if slope := estimate.mean_terms.get("slope"):
        attributes["slope"], attributes["slope_error"] = slope
    if amplitudes := [term for name, term in estimate.mean_terms.items() if name.startswith("amplitude")]:
        attributes["cycle_amplitudes"], attributes["cycle_amplitude_errors"] = np.array(amplitudes).T.copy()
    if estimate.learned:
        attributes[LEARNED_ATTRIBUTE] = learned_as_text(estimate.learned)
    return attributes


def saved_attributes(estimate: Estimate) -> dict[str, object]:
    """All that a saved model records, with its format version."""
    # A covariate's name may hold a plus sign, so the names are also kept as a list.
    description = dataclasses.asdict(estimate.data) | {"covariates": list(estimate.coefficients)}
    return {
        "title": f"A model of {estimate.data.variable or 'a field'}, fitted by torchffbs",
        **estimate_attributes(estimate),
        **{name + _STANDARD_ERROR: error for name, error in estimate.standard_errors.items()},
        _SAVED_MODEL: json.dumps(description),
        "fields": ", ".join(component.label for component in estimate.model.components),
        "stated_error_factor": estimate.stated_error_factor,
        FORMAT_ATTRIBUTE: FORMAT_VERSION,
    }


def write_estimate(estimate: Estimate, path: str | os.PathLike[str]) -> None:
    """Save a model as a NetCDF file, whole or not at all."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"{target} is a folder; give the name of a file, such as model.nc.")
    if _holds_other_data(target):
        raise InputError(f"{target} exists, and is no saved model; delete it first, or choose another name.")
    with output_path(target, other_place="choose another folder") as temporary:
        xr.Dataset(attrs=storable(saved_attributes(estimate))).to_netcdf(temporary, engine="netcdf4")


def _holds_other_data(path: Path) -> bool:
    """Whether writing a model here would destroy something else, such as the data or their results."""
    if not path.exists() or not path.stat().st_size:
        return False
    try:
        return _SAVED_MODEL not in read_attributes(path)
    except InputError:
        return True


def has_whole_model(attributes: Mapping[str, object]) -> bool:
    """Whether a file's attributes are of format 2 or later, and so hold more than the main field."""
    return _MODEL_NOISE in attributes


def estimate_from_attributes(attributes: Mapping[str, Any], path: str | os.PathLike[str]) -> Estimate:
    """The estimate that the attributes of the file at `path` hold, in any format."""
    known = [MainField.label, *(field.label for field in FURTHER_FIELDS)]
    for label in str(attributes.get("fields", MainField.label)).split(", "):
        if label not in known:
            raise InputError(f"{os.fspath(path)} has a field that this release lacks ({label}); upgrade torchffbs.")
    try:
        description = _description(attributes)
        covariates = description.pop("covariates")
        model = model_from_attributes(attributes)
        learned = attributes.get(LEARNED_ATTRIBUTE)
        return Estimate(
            model=model,
            learned=learned_from_text(learned, model.mean) if learned else None,
            data=DataDescription(**description),
            coefficients=_coefficients(attributes, covariates),
            validation={
                name.removeprefix(_VALIDATION): score
                for name, score in attributes.items()
                if name.startswith(_VALIDATION)
            },
            standard_errors={
                name.removesuffix(_STANDARD_ERROR): float(error)
                for name, error in attributes.items()
                if name.endswith(_STANDARD_ERROR)
            },
            stated_error_factor=attributes.get("stated_error_factor"),
        )
    except KeyError as error:
        raise InputError(
            f"{os.fspath(path)} is damaged: it lacks the attribute {error}; fit the model again."
        ) from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{os.fspath(path)} is damaged ({first_line(error)}); fit the model again.") from error


def model_from_attributes(attributes: Mapping[str, Any]) -> Model:
    """The model. A parameter that an earlier format lacks keeps its default, which leaves its part out."""
    if not has_whole_model(attributes):
        return Model(Transform()).with_parameters(checked_parameters({name: attributes[name] for name in FIXABLE}))
    model = Model(_family(attributes))
    parameters = {name: float(attributes[name]) for name in model.parameters if name in attributes}
    parameters |= checked_parameters({name: attributes[name] for name in FIXABLE if name != "noise_variance"})
    parameters["noise_variance"] = float(attributes[_MODEL_NOISE])
    model = model.with_parameters(parameters)
    if FORM_ATTRIBUTE not in attributes:
        return model
    return dataclasses.replace(model, mean=form_from_text(attributes[FORM_ATTRIBUTE], model.mean))


def _family(attributes: Mapping[str, Any]) -> Family:
    likelihood = attributes.get("likelihood", "gaussian")
    if likelihood not in LIKELIHOODS or attributes["transform"] not in TRANSFORMS[1:]:
        raise ValueError(f"it has likelihood={likelihood} and transform={attributes['transform']}")
    if likelihood != "gaussian":
        return Counts(likelihood)
    return Transform(
        attributes["transform"],
        lower=float(attributes.get("lower_bound", -math.inf)),
        upper=float(attributes.get("upper_bound", math.inf)),
        offset=float(attributes.get("transform_offset", 0.0)),
        given_bounds=Bounds.from_key(str(attributes.get("given_bounds", "auto"))),
    )


def _description(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `DataDescription`, and the names of the `covariates`."""
    if _SAVED_MODEL in attributes:
        return dict(json.loads(attributes[_SAVED_MODEL]))
    title = str(attributes.get("title", ""))
    return {
        "variable": title.removesuffix(TITLE_ENDING) if title.endswith(TITLE_ENDING) else "",
        "distance_units": str(attributes.get("distance_units", "")),
        "covariates": str(attributes["covariates"]).split("+") if "covariates" in attributes else [],
    }


def _coefficients(attributes: Mapping[str, Any], names: list[str]) -> dict[str, Coefficient]:
    if not names:
        return {}
    estimates = np.atleast_1d(attributes["coefficients"]).tolist()
    errors = np.atleast_1d(attributes["coefficient_errors"]).tolist()
    if len(names) != len(estimates):  # a result joins the names by plus signs, and one of them had its own
        names = ["+".join(names)] if len(estimates) == 1 else [f"covariate {k + 1}" for k in range(len(estimates))]
    return {name: Coefficient(estimate, error) for name, estimate, error in zip(names, estimates, errors, strict=True)}
