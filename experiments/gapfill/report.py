"""What the gap filler's command prints, draws and returns."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchffbs.experiments.runner.run import Run
from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.validation_plot import ValidationPanel, plot_validations
from torchffbs.gapfill.fitting.fit import labelled
from torchffbs.gapfill.fitting.scoring import LEVELS, Scored
from torchffbs.gapfill.fitting.validation import AT_PLACES, IN_FORECASTS, IN_GAPS, Validation
from torchffbs.gapfill.model.estimate import JointEstimate
from torchffbs.gapfill.model.outputs import Output, output_prefixes
from torchffbs.gapfill.model.table import table
from torchffbs.gapfill.report import Report

# The values that each test scores.
_VALIDATED_ON = {
    IN_GAPS: "values hidden for validation",
    AT_PLACES: "values at whole places hidden for validation",
    IN_FORECASTS: "values forecast for validation",
}
_HELD_OUT = {
    "value": "held-out values",
    "place": "values at held-out places",
    "block": "values in held-out blocks",
    "end": "values in the held-out end of the record",
}
_TRUTH = "true values under the clouds"


def figure_scale(estimate: JointEstimate, output: Output) -> str:
    """The scale of the figures' colours and axes. Counts have zeros, which a logarithm could not show."""
    family = estimate.variables[output.first].model.family
    if output.circle:
        return "angle"
    if family.transform == "log":
        return "log" if family.has_noise else "sqrt"
    return "sqrt" if family.transform == "sqrt" else "linear"


def plot_scores(
    run: Run,
    observations: Sequence[Observations],
    report: Report,
    validation: Validation,
    holdout: Sequence[Scored | None] = (),
) -> None:
    """Write validation.png, if any output has scores. Held-out values take the place of the test on gaps."""
    tests = {_VALIDATED_ON[test]: scored for test, scored in validation.items()}
    if any(holdout):
        tests.pop(_VALIDATED_ON[IN_GAPS], None)
        tests = {_HELD_OUT[report.settings.holdout_by]: list(holdout), **tests}
    panels = [
        ValidationPanel(
            observations[number],
            own.truth,
            own.predicted,
            levels=LEVELS,
            cover=own.cover,
            title=_describe_scores(tested_on, own.scores),
            scale=figure_scale(report.estimate, output),
        )
        for number, output in enumerate(report.estimate.outputs)
        for tested_on, scored in tests.items()
        if (own := scored[number])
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
    tested_on = {
        "validation": _VALIDATED_ON,
        "holdout": {"": _HELD_OUT[report.settings.holdout_by]},
        "truth": {"": _TRUTH},
    }
    for test, of_outputs in tests.items():
        for output, prefix, scores in zip(
            estimate.outputs, output_prefixes(estimate.outputs), of_outputs, strict=False
        ):
            if scores:
                run.summary += labelled(_describe_tests(tested_on[test], scores), output.name if prefix else "")
                metrics.setdefault(test, {}).update({prefix + name: score for name, score in scores.items()})
    return {**metrics, **report.solver}


def _describe_tests(tested_on: Mapping[str, str], scores: Mapping[str, float]) -> list[str]:
    """A line for each test that has scores. `tested_on` names its values, under what its scores' names start with."""
    return [
        _describe_scores(values, {name.removeprefix(test): scores[name] for name in scores if name.startswith(test)})
        for test, values in tested_on.items()
        if f"{test}values" in scores
    ]


def _describe_scores(tested_on: str, scores: Mapping[str, float]) -> str:
    if steps := scores.get("steps"):
        tested_on += ", 1 step ahead" if steps == 1 else f", 1 to {steps} steps ahead"
    with_ties = (
        f" ({scores['coverage_90_with_ties']:.1%} with ties in part)" if "coverage_90_with_ties" in scores else ""
    )
    return (
        f"On {scores['values']:,} {tested_on}: RMSE {scores['rmse']:.3g}, CRPS {scores['crps']:.3g}, "
        f"and 90% intervals cover {scores['coverage_90']:.1%}{with_ties}"
    )
