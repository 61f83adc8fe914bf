"""What the main job prints, draws and returns."""

from collections.abc import Mapping
from typing import Any

from torchffbs.analysis.findings import Findings
from torchffbs.analysis.parameters import FURTHER_FIELDS, PLAIN
from torchffbs.analysis.scales import Scale
from torchffbs.analysis.validation import LEVELS, Scored
from torchffbs.experiments.runner.run import Run
from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.validation_plot import plot_validation

_HIDDEN = {
    "validation": "values hidden for validation",
    "holdout": "held-out values",
    "truth": "true values under the clouds",
}


def stretch_of(scale: Scale) -> str:
    """The scale of the figures' colours and axes."""
    return {"log": "log" if scale.has_noise else "sqrt", "sqrt": "sqrt"}.get(scale.transform, "linear")


def plot_scores(run: Run, field: Observations, scale: Scale, name: str, scored: Scored | None) -> None:
    """Write validation.png, if there are scores."""
    if scored:
        title, path = _describe_scores(name, scored.scores), run.path("validation.png")
        plot_validation(path, field, scored.truth, scored.predicted, LEVELS, scored.cover, title, stretch_of(scale))


def summarised(run: Run, read: str, findings: Findings, truth: Scored | None = None) -> dict[str, Any]:
    """Add to the run's summary, after a line on what was `read`, and return the metrics."""
    for note in findings.notes:
        run.say(f"Note: {note}")
    found = {"validation": findings.validation, "holdout": findings.holdout, "truth": truth}
    scores = {name: scored.scores for name, scored in found.items() if scored}
    run.summary += [
        f"{'Read' if run.files else 'Simulated'} {read}",
        *_describe_model(findings),
        *(_describe_scores(name, score) for name, score in scores.items()),
    ]
    fitted = {"parameters": findings.parameters, "model": findings.model}
    if findings.coefficients:
        fitted["coefficients"] = findings.coefficients
    return {**fitted, **scores, **findings.solver}


def _listed(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {value:.3g}" for name, value in values.items())


def _describe_model(findings: Findings) -> list[str]:
    model, scale = findings.model, findings.scale
    bounds = "".join(
        f", {side} bound {model[key]:g}" for side in ("lower", "upper") if (key := f"{side}_bound") in model
    )
    kind = f"transform={scale.transform}{bounds}" if scale.has_noise else f"likelihood={scale.likelihood}"
    main: dict[str, Any] = {name: value for name, value in findings.parameters.items() if value}
    main |= {name: model[name] for name in ("aspect", "angle", "dispersion") if model[name] != PLAIN[name]}
    lines = [f"Fitted with {kind}: {_listed(main)} (distances in {findings.attributes['distance_units']})"]
    for further in FURTHER_FIELDS:
        if model[f"{further}_variance"]:
            own = {name.partition("_")[2]: value for name, value in model.items() if name.startswith(further)}
            lines.append(f"Added a {further} field: {_listed(own)}")
    if findings.coefficients:
        each = (f"{name} {c['estimate']:.3g} ± {c['standard_error']:.2g}" for name, c in findings.coefficients.items())
        lines.append(f"Coefficients, with standard errors: {', '.join(each)}")
    return lines


def _describe_scores(name: str, score: dict[str, float]) -> str:
    return (
        f"On {score['values']:,} {_HIDDEN[name]}: RMSE {score['rmse']:.3g}, CRPS {score['crps']:.3g}, "
        f"and 90% intervals cover {score['coverage_90']:.1%}"
    )
