"""What the gap filler's command prints, draws and returns."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchffbs.experiments.runner.run import Run
from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.validation_plot import ValidationPanel, plot_validations
from torchffbs.gapfill.fitting.fit import labelled
from torchffbs.gapfill.fitting.scoring import LEVELS, Scored
from torchffbs.gapfill.model.estimate import JointEstimate
from torchffbs.gapfill.model.outputs import Output, output_prefixes
from torchffbs.gapfill.model.table import table
from torchffbs.gapfill.report import Report

# The values that each test scores.
_TESTED_ON = {
    "validation": "values hidden for validation",
    "holdout": "held-out values",
    "truth": "true values under the clouds",
}


def figure_scale(estimate: JointEstimate, output: Output) -> str:
    """The scale of the figures' colours and axes. Counts have zeros, which a logarithm could not show."""
    family = estimate.variables[output.first].model.family
    if output.circle:
        return "angle"
    if family.transform == "log":
        return "log" if family.has_noise else "sqrt"
    return "sqrt" if family.transform == "sqrt" else "linear"


def plot_scores(
    run: Run, observations: Sequence[Observations], estimate: JointEstimate, test: str, scored: Sequence[Scored | None]
) -> None:
    """Write validation.png for a `test`, if any output has scores."""
    panels = [
        ValidationPanel(
            own_observations,
            own.truth,
            own.predicted,
            levels=LEVELS,
            cover=own.cover,
            title=_describe_scores(test, own.scores),
            scale=figure_scale(estimate, output),
        )
        for output, own_observations, own in zip(estimate.outputs, observations, scored, strict=True)
        if own
    ]
    if panels:
        plot_validations(run.path("validation.png"), panels)


def summarise(
    run: Run, read: Sequence[str], report: Report, truth: Mapping[str, float] | None = None
) -> dict[str, Any]:
    """Add the model and its scores to the run's summary, after a line on what was `read` of each output.

    Returns:
        The metrics. With several variables, each name within a section starts with its variable's.
    """
    for note in report.notes:
        run.say(f"Note: {note}")
    estimate = report.estimate
    run.summary += [f"{'Read' if run.files else 'Simulated'} {line}" for line in read]
    run.summary += table(estimate).splitlines()

    metrics: dict[str, Any] = {"parameters": report.fixable_parameters, "model": report.rest_of_model}
    for section, terms in {"mean": "mean_terms", "coefficients": "coefficients", "offsets": "offsets"}.items():
        named = estimate.model.with_prefixes([getattr(own, terms) for own in estimate.variables])
        if named or section == "mean":
            metrics[section] = {name: term._asdict() for name, term in named.items()}

    tests = {"validation": estimate.validation, "holdout": report.holdout, "truth": [truth or {}]}
    for test, of_outputs in tests.items():
        for output, prefix, scores in zip(
            estimate.outputs, output_prefixes(estimate.outputs), of_outputs, strict=False
        ):
            if scores:
                run.summary += labelled([_describe_scores(test, scores)], output.name if prefix else "")
                metrics.setdefault(test, {}).update({prefix + name: score for name, score in scores.items()})
    return {**metrics, **report.solver}


def _describe_scores(test: str, scores: Mapping[str, float]) -> str:
    with_ties = (
        f" ({scores['coverage_90_with_ties']:.1%} with ties in part)" if "coverage_90_with_ties" in scores else ""
    )
    return (
        f"On {scores['values']:,} {_TESTED_ON[test]}: RMSE {scores['rmse']:.3g}, CRPS {scores['crps']:.3g}, "
        f"and 90% intervals cover {scores['coverage_90']:.1%}{with_ties}"
    )
