"""An estimate as a table for people: every part of the model, with estimates, standard errors and units."""

from typing import NamedTuple

from torchffbs.gapfill.model.estimate import Estimate
from torchffbs.gapfill.model.parameters import Units


class _Line(NamedTuple):
    """The cells of one line of the table."""

    part: str
    parameter: str
    estimate: str
    standard_error: str
    units: str


_HEADER = _Line("Part", "Parameter", "Estimate", "Standard error", "Units")
_PER_TIME = {"dates": " a year", "durations": " a day", "numbers": " for one of the time axis"}  # of a slope


def table(estimate: Estimate) -> str:
    """The title and the table. A parameter that was fixed, or chosen from a few values, has no standard error."""
    units = _units_in_words(estimate)
    lines = [_HEADER]
    for part in estimate.model.parts:
        for row in part.rows():
            error = estimate.standard_errors.get(row.name)
            error_text = "" if error is None else _number(error, digits=2)
            lines.append(_Line(part.label, row.name, _number(row.value), error_text, units[row.units]))
    for name, term in estimate.mean_terms.items():
        per_time = _PER_TIME[estimate.model.mean.clock_kind] if name == "slope" else ""
        error_text = _number(term.standard_error, digits=2)
        lines.append(_Line("mean", name, _number(term.estimate), error_text, _scale_units(estimate) + per_time))
    for name, coefficient in estimate.coefficients.items():
        error_text = _number(coefficient.standard_error, digits=2)
        per_unit = f"{_scale_units(estimate)} for one of {name}"
        lines.append(_Line("covariate", name, _number(coefficient.estimate), error_text, per_unit))
    return "\n".join([_title(estimate), *_aligned(lines)])


def _title(estimate: Estimate) -> str:
    family = estimate.model.family
    data = estimate.data
    title = f"Model of {data.variable}" if data.variable else "Model"
    if data.units:
        title += f" ({data.units})"
    title += f" with transform={family.transform}" if family.has_noise else f" with likelihood={family.likelihood}"
    if data.step:
        title += f", in steps of {data.step}"
    return title


def _scale_units(estimate: Estimate) -> str:
    """The units of the field on the model's scale."""
    family = estimate.model.family
    if not family.has_noise:
        return "log-odds" if family.transform == "logit" else "log(rate)"
    units = estimate.data.units or "units"
    return units if family.transform == "none" else f"{family.transform}({units})"


def _units_in_words(estimate: Estimate) -> dict[Units, str]:
    distance = estimate.data.distance_units or "coordinate units"
    return {
        Units.NONE: "",
        Units.DATA: estimate.data.units,
        Units.VARIANCE: _squared(_scale_units(estimate)),
        Units.VARIANCE_A_STEP: f"{_squared(_scale_units(estimate))} a step",
        Units.SD_OF_LOGARITHM: "sd of the logarithm of a factor",
        Units.DISTANCE: distance,
        Units.SPEED: f"{distance} a step",
        Units.DIFFUSIVITY: f"{_squared(distance)} a step",
        Units.SHARE_A_STEP: "share left after a step",
        Units.FACTOR_ON_SD: "factor on the sd",
        Units.POWER_OF_LOCAL_ERROR: "power of the local error, on variances",
        Units.USUAL_ERRORS: "times the usual error",
        Units.DEGREES: "degrees from east toward north",
    }


def _squared(units: str) -> str:
    is_one_term = units.isalpha() or units.startswith(("log(", "sqrt(", "logit("))
    return f"{units}^2" if is_one_term else f"({units})^2"


def _number(value: float, digits: int = 3) -> str:
    """So many significant digits, with no exponent for thousands."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:g}"


def _aligned(lines: list[_Line]) -> list[str]:
    """The lines as text, with words to the left of their columns and numbers to the right."""
    part, parameter, estimate, error, _ = (max(map(len, column)) for column in zip(*lines, strict=True))
    return [
        f"  {line.part:<{part}}  {line.parameter:<{parameter}}  {line.estimate:>{estimate}}  "
        f"{line.standard_error:>{error}}  {line.units}".rstrip()
        for line in lines
    ]
