"""What the gap filler's command prints, draws and returns."""

from collections.abc import Mapping
from typing import Any

from torchffbs.experiments.runner.run import Run
from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.validation_plot import ValidationPanel, plot_validations
from torchffbs.gapfill.fitting.scoring import LEVELS, Scored
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.table import table
from torchffbs.gapfill.report import Report

# The values that each test scores.
_TESTED_ON = {
    "validation": "values hidden for validation",
    "holdout": "held-out values",
    "truth": "true values under the clouds",
}


def figure_scale(family: Family) -> str:
    """The scale of the figures' colours and axes. Counts have zeros, which a logarithm could not show."""
    if family.transform == "log":
        return "log" if family.has_noise else "sqrt"
    return "sqrt" if family.transform == "sqrt" else "linear"


def plot_scores(run: Run, observations: Observations, family: Family, test: str, scored: Scored | None) -> None:
    """Write validation.png for a `test`, if it has scores."""
    if scored is None:
        return
    panel = ValidationPanel(
        observations,
        scored.truth,
        scored.predicted,
        levels=LEVELS,
        cover=scored.cover,
        title=_describe_scores(test, scored.scores),
        scale=figure_scale(family),
    )
    plot_validations(run.path("validation.png"), [panel])


def summarise(run: Run, read: str, report: Report, truth: Mapping[str, float] | None = None) -> dict[str, Any]:
    """Add the model and its scores to the run's summary, after a line on what was `read`, and return the metrics."""
    for note in report.notes:
        run.say(f"Note: {note}")
    estimate = report.estimate
    tests = {"validation": estimate.validation, "holdout": report.holdout, "truth": truth}
    scores = {test: dict(scores) for test, scores in tests.items() if scores}
    run.summary.append(f"{'Read' if run.files else 'Simulated'} {read}")
    run.summary += table(estimate).splitlines()
    run.summary += [_describe_scores(test, of_test) for test, of_test in scores.items()]

    metrics: dict[str, Any] = {"parameters": report.fixable_parameters, "model": report.rest_of_model}
    metrics["mean"] = {name: each._asdict() for name, each in estimate.mean_terms.items()}
    if estimate.coefficients:
        metrics["coefficients"] = {name: each._asdict() for name, each in estimate.coefficients.items()}
    return {**metrics, **scores, **report.solver}


def _describe_scores(test: str, scores: Mapping[str, float]) -> str:
    with_ties = (
        f" ({scores['coverage_90_with_ties']:.1%} with ties in part)" if "coverage_90_with_ties" in scores else ""
    )
    return (
        f"On {scores['values']:,} {_TESTED_ON[test]}: RMSE {scores['rmse']:.3g}, CRPS {scores['crps']:.3g}, "
        f"and 90% intervals cover {scores['coverage_90']:.1%}{with_ties}"
    )
