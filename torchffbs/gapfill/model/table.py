"""An estimate as a table for people: every part of the model, with estimates, standard errors and units."""

from collections.abc import Mapping
from typing import NamedTuple

from torchffbs.gapfill.model.estimate import Estimate, JointEstimate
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


def table(estimate: JointEstimate) -> str:
    """A title and a table for each variable, and then the correlations between them.

    A parameter that was fixed, or chosen from a few values, has no standard error.
    """
    text = []
    for prefix, own in zip(estimate.model.prefixes, estimate.variables, strict=True):
        errors = {name: estimate.standard_errors.get(prefix + name) for name in own.model.estimands}
        text += [_title(own), *_aligned(_lines_of_variable(own, errors))]
    if len(estimate.variables) > 1:
        text += ["Correlations between the variables, on their models' scales", *_aligned(_correlations(estimate))]
    return "\n".join(text)


def _line(part: str, name: str, value: float, error: float | None, units: str) -> _Line:
    return _Line(part, name, _number(value), "" if error is None else _number(error, digits=2), units)


def _lines_of_variable(estimate: Estimate, errors: Mapping[str, float | None]) -> list[_Line]:
    model = estimate.model
    units = _units_in_words(estimate)
    scale = _scale_units(estimate)
    rows = [(part.label, row) for part in model.parts for row in part.rows()]
    rows += [(model.instruments.label, row) for row in model.instrument_rows]
    lines = [_line(part, row.name, row.value, errors.get(row.name), units[row.units]) for part, row in rows]
    for name, offset in estimate.offsets.items():
        lines.append(_line(model.instruments.label, name, *offset, f"{scale} above {model.instruments.reference}"))
    for name, term in estimate.mean_terms.items():
        lines.append(_line("mean", name, *term, scale + (_PER_TIME[model.mean.clock_kind] if name == "slope" else "")))
    for name, coefficient in estimate.coefficients.items():
        lines.append(_line("covariate", name, *coefficient, f"{scale} for one of {name}"))
    return [_HEADER, *lines]


def _correlations(estimate: JointEstimate) -> list[_Line]:
    lines = [_HEADER]
    for part, correlations in estimate.model.correlations_by_part().items():
        lines += [
            _line(part, name, value, estimate.standard_errors.get(name), "") for name, value in correlations.items()
        ]
    return lines


def _title(estimate: Estimate) -> str:
    family = estimate.model.family
    data = estimate.data
    title = f"Model of {data.variable}" if data.variable else "Model"
    if data.units:
        title += f" ({data.units})"
    title += f" with transform={family.transform}" if family.has_noise else f" with likelihood={family.likelihood}"
    if data.step:
        title += f", in steps of {data.step}"
    if estimate.model.instruments:
        title += f", as {estimate.model.instruments.reference} would read it"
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
        Units.FACTOR_ON_DETOURS: "factor on the detours round them",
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
