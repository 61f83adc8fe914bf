"""An estimate as the attributes of a file. A saved model, `posterior.nc` and `posterior.zarr` share this form.

Format 1 has the eleven parameters of `FIXABLE`, for one field without a transform. Format 2 has all parameters and the
family. In both, `noise_variance` is in the data's units, and format 2 adds `model_noise_variance` on the model's scale.
Format 3 adds the form of the mean and what was learned of it; see `stored_mean.py`. It also adds any instruments.
With several variables, each one's attributes start with its name, and `joint_model` says how they belong together.
A saved model is without `noise_variance`, and with its standard errors and its `DataDescription`.
"""

import dataclasses
import itertools
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import netcdf_name
from torchffbs.files.options import first_line
from torchffbs.files.output.result_coordinates import storable
from torchffbs.files.output.results import FORMAT_ATTRIBUTE, FORMAT_VERSION, TITLE_ENDING
from torchffbs.files.output.writing import output_path, read_attributes
from torchffbs.files.values.circle import Circle
from torchffbs.gapfill.model.bounds import Bounds
from torchffbs.gapfill.model.components import FURTHER_FIELDS, MainField
from torchffbs.gapfill.model.counts import LIKELIHOODS, Counts
from torchffbs.gapfill.model.estimate import DataDescription, Estimate, JointEstimate
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.fixable import FIXABLE, checked_parameters
from torchffbs.gapfill.model.instruments import Instrument, Instruments
from torchffbs.gapfill.model.joint_model import KINDS, JointModel
from torchffbs.gapfill.model.learned_mean import Coefficient
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.outputs import Output, for_variables, output_prefixes, variable_names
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
_JOINT_MODEL = "joint_model"
_INSTRUMENTS = "instruments"
_VALIDATION = "validation_"
_STANDARD_ERROR = "_standard_error"


def model_attributes(model: Model) -> dict[str, object]:
    """The family and every parameter of a model, by the names that files give them."""
    parameters = dataclasses.replace(model, instruments=Instruments()).parameters
    parameters[_MODEL_NOISE] = parameters.pop("noise_variance")
    cycles = "+".join(cycle.label for cycle in model.mean.cycles) or "none"
    return model.family.attributes | parameters | {"cycles": cycles}


def joint_model_attributes(model: JointModel, outputs: Sequence[Output]) -> dict[str, object]:
    """All that `joint_model_from_attributes` needs to make the model again."""
    attributes = model.with_prefixes([_whole_model_attributes(own) for own in model.variables])
    if len(model.variables) > 1:
        attributes |= model.correlation_parameters | model.overall_correlations
        stored = {"outputs": list(map(dataclasses.asdict, outputs)), "order": model.order}
        attributes[_JOINT_MODEL] = json.dumps(stored)
    for prefix, output in zip(output_prefixes(outputs), outputs, strict=True):
        if output.circle:
            attributes[f"{prefix}transform"] = "angle"
    return attributes


def _whole_model_attributes(model: Model) -> dict[str, object]:
    attributes = model_attributes(model) | {FORM_ATTRIBUTE: form_as_text(model.mean)}
    if model.instruments:
        attributes[_INSTRUMENTS] = json.dumps(list(map(dataclasses.asdict, model.instruments.each)))
    return attributes


def estimate_attributes(estimate: JointEstimate) -> dict[str, object]:
    """What every result records of its estimate."""
    model = estimate.model
    attributes = joint_model_attributes(model, estimate.outputs)
    attributes["distance_units"] = estimate.variables[0].data.distance_units
    for prefix, scores in zip(output_prefixes(estimate.outputs), estimate.validation, strict=True):
        attributes |= {prefix + _VALIDATION + name: score for name, score in scores.items()}
    attributes |= model.with_prefixes([_attributes_of_mean(own) for own in estimate.variables])
    for name in (*model.correlation_parameters, *model.overall_correlations):
        attributes[name + _STANDARD_ERROR] = estimate.standard_errors.get(name)
    return {name: value for name, value in attributes.items() if value is not None}


def _attributes_of_mean(estimate: Estimate) -> dict[str, object]:
    attributes: dict[str, object] = {}
    if coefficients := estimate.coefficients.values():
        attributes["covariates"] = "+".join(estimate.coefficients)
        attributes["coefficients"] = np.array([each.estimate for each in coefficients])
        attributes["coefficient_errors"] = np.array([each.standard_error for each in coefficients])
    if slope := estimate.mean_terms.get("slope"):
        attributes["slope"], attributes["slope_error"] = slope
    if amplitudes := [term for name, term in estimate.mean_terms.items() if name.startswith("amplitude")]:
        attributes["cycle_amplitudes"], attributes["cycle_amplitude_errors"] = np.array(amplitudes).T.copy()
    if instruments := estimate.model.instruments:
        attributes["sensor"] = estimate.data.sensor
        attributes["sensor_names"] = "+".join(instrument.name for instrument in instruments.each)
        attributes["sensor_reference"] = instruments.reference
        attributes["sensor_offsets"], attributes["sensor_offset_errors"] = np.array(
            [*estimate.offsets.values()]
        ).T.copy()
        attributes["sensor_noise_variances"] = estimate.model.noise_variances
    if estimate.learned:
        attributes[LEARNED_ATTRIBUTE] = learned_as_text(estimate.learned)
    return attributes


def saved_attributes(estimate: JointEstimate) -> dict[str, object]:
    """All that a saved model records, with its format version."""
    names = "+".join(output.name for output in estimate.outputs)
    return {
        "title": f"A model of {names or 'a field'}, fitted by torchffbs",
        **estimate_attributes(estimate),
        **{name + _STANDARD_ERROR: error for name, error in estimate.standard_errors.items()},
        **estimate.model.with_prefixes([_attributes_of_saved_variable(own) for own in estimate.variables]),
        FORMAT_ATTRIBUTE: FORMAT_VERSION,
    }


def _attributes_of_saved_variable(estimate: Estimate) -> dict[str, object]:
    # A covariate's name may hold a plus sign, so the names are also kept as a list.
    description = dataclasses.asdict(estimate.data) | {"covariates": list(estimate.coefficients)}
    return {
        _SAVED_MODEL: json.dumps(description),
        "fields": ", ".join(component.label for component in estimate.model.components),
        "stated_error_factor": estimate.stated_error_factor,
    }


def require_distinct_attributes(outputs: Sequence[Output]) -> None:
    """Raise if two variables' attributes would have one name, as `a_slow_lengthscale` has for `a` and `a_slow`."""
    names = variable_names(outputs)
    of_a_variable = [*_whole_model_attributes(Model(Transform())), "noise_variance", "sensor", "slope", "outliers"]
    model = JointModel((), names)
    owners: dict[str, tuple[int, ...]] = {}
    claims: list[tuple[str, tuple[int, ...]]] = [
        (f"{name}_{own}", (number,)) for number, name in enumerate(names) for own in of_a_variable
    ]
    for pair in itertools.combinations(range(len(names)), 2):
        claims += [(model.pair_name(*pair, kind), pair) for kind in ("", *KINDS)]
    for attribute, variables in claims:
        earlier = owners.setdefault(netcdf_name(attribute), variables)
        if earlier != variables:
            owner = for_variables(outputs, [output.name for output in outputs])
            involved = " and ".join(dict.fromkeys(owner[number] for number in sorted({*earlier, *variables})))
            raise InputError(f"The outputs of {involved} would collide in the name {attribute}; rename one of them.")


def write_estimate(estimate: JointEstimate, path: str | os.PathLike[str]) -> None:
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
        return not any(name.endswith(_SAVED_MODEL) for name in read_attributes(path))
    except InputError:
        return True


def has_whole_model(attributes: Mapping[str, object]) -> bool:
    """Whether a file's attributes are of format 2 or later, and so hold more than the main field."""
    return _MODEL_NOISE in attributes or _JOINT_MODEL in attributes


def estimate_from_attributes(attributes: Mapping[str, Any], path: str | os.PathLike[str]) -> JointEstimate:
    """The estimate that the attributes of the file at `path` hold, in any format."""
    known = [MainField.label, *(field.label for field in FURTHER_FIELDS)]
    for label in str(attributes.get("fields", MainField.label)).split(", "):
        if label not in known:
            raise InputError(f"{os.fspath(path)} has a field that this release lacks ({label}); upgrade torchffbs.")
    try:
        model = joint_model_from_attributes(attributes)
        variables = tuple(
            _estimate_of(own, name, attributes, prefix)
            for own, name, prefix in zip(model.variables, model.names, model.prefixes, strict=True)
        )
        outputs = _outputs(attributes) or (Output(variables[0].data.variable),)
        errors = {name: _look_up(attributes, name + _STANDARD_ERROR) for name in model.estimands}
        return JointEstimate(
            variables,
            outputs,
            order=model.order,
            correlations=model.correlations,
            validation=tuple(_under(attributes, prefix + _VALIDATION) for prefix in output_prefixes(outputs)),
            standard_errors={name: float(error) for name, error in errors.items() if error is not None},
        )
    except KeyError as error:
        raise InputError(
            f"{os.fspath(path)} is damaged: it lacks the attribute {error}; fit the model again."
        ) from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{os.fspath(path)} is damaged ({first_line(error)}); fit the model again.") from error


def _look_up(attributes: Mapping[str, Any], name: str) -> Any:
    """An attribute, whose name a file may have had to change; or `None`."""
    return attributes.get(name, attributes.get(netcdf_name(name)))


def _under(attributes: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """The attributes whose names start with a prefix, by the rest of their names."""
    starts = [prefix, netcdf_name(prefix)] if prefix else [""]
    return {
        name.removeprefix(start): attributes[name] for start in starts for name in attributes if name.startswith(start)
    }


def _outputs(attributes: Mapping[str, Any]) -> tuple[Output, ...]:
    """Those of a model of several variables, and none for one."""
    stored = json.loads(attributes[_JOINT_MODEL])["outputs"] if _JOINT_MODEL in attributes else []
    return tuple(Output(**each | {"circle": each["circle"] and Circle(*each["circle"])}) for each in stored)


def _estimate_of(model: Model, name: str, all_attributes: Mapping[str, Any], prefix: str) -> Estimate:
    attributes = {"distance_units": all_attributes.get("distance_units", "")} | _under(all_attributes, prefix)
    description = _description(attributes)
    description["variable"] = name or description["variable"]
    covariates = description.pop("covariates")
    learned = attributes.get(LEARNED_ATTRIBUTE)
    return Estimate(
        model=model,
        data=DataDescription(**description),
        coefficients=_coefficients(attributes, covariates),
        stated_error_factor=attributes.get("stated_error_factor"),
        learned=learned_from_text(learned, model.mean) if learned else None,
    )


def joint_model_from_attributes(attributes: Mapping[str, Any]) -> JointModel:
    """The model of all variables."""
    names = variable_names(_outputs(attributes))
    if not names:
        return JointModel.of(_model_from_attributes(attributes))
    variables = tuple(_model_from_attributes(_under(attributes, f"{name}_")) for name in names)
    model = JointModel(variables, names, order=tuple(json.loads(attributes[_JOINT_MODEL])["order"]))
    return model.with_parameters({name: float(_look_up(attributes, name)) for name in model.correlation_parameters})


def _model_from_attributes(attributes: Mapping[str, Any]) -> Model:
    """The model. A parameter that an earlier format lacks keeps its default, which leaves its part out."""
    if not has_whole_model(attributes):
        return Model(Transform()).with_parameters(checked_parameters({name: attributes[name] for name in FIXABLE}))
    model = Model(_family(attributes))
    parameters = {name: float(attributes[name]) for name in model.parameters if name in attributes}
    parameters |= checked_parameters({name: attributes[name] for name in FIXABLE if name != "noise_variance"})
    parameters["noise_variance"] = float(attributes[_MODEL_NOISE])
    instruments = Instruments(tuple(Instrument(**each) for each in json.loads(attributes.get(_INSTRUMENTS, "[]"))))
    model = dataclasses.replace(model.with_parameters(parameters), instruments=instruments)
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
        "sensor": str(attributes.get("sensor", "")),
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
