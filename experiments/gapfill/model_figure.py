"""Write the figure of the fitted model, for a record that is held whole or solved in tiles."""

from collections.abc import Sequence
from pathlib import Path

from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.figure_parts import with_units
from torchffbs.files.output.model_charts import ModelPanel
from torchffbs.files.output.model_plot import plot_models
from torchffbs.files.output.overview import Overview
from torchffbs.files.output.results import ResultLayout
from torchffbs.gapfill.diagnostics.correlograms import correlation_charts
from torchffbs.gapfill.diagnostics.mean_charts import mean_charts
from torchffbs.gapfill.diagnostics.pair_correlations import FittedVariable
from torchffbs.gapfill.fitting.fit import RecordFit
from torchffbs.gapfill.model.estimate import Estimate
from torchffbs.gapfill.model.mean import MeanTable
from torchffbs.gapfill.tiles.fitting import TiledFit


def plot_whole_model(path: Path, fit: RecordFit, means: Sequence[MeanTable], observations: Observations) -> None:
    """Draw the model of a record that is held whole, with its `means` at all steps that the `observations` lay out."""
    plot_models(path, model_panels(fit, means, places=observations.of_the_input(), results=observations.results))


def plot_tiled_model(path: Path, tiled: TiledFit, overview: Overview, places: Observations) -> None:
    """Draw the whole record's mean at the `places` of an overview, and the correlations in the fit's samples."""
    means = [mean.part(slice(None), overview.columns) for mean in tiled.means]
    plot_models(path, model_panels(tiled.fit, means, places=places, results=tiled.record.outline.results))


def model_panels(
    fit: RecordFit, means: Sequence[MeanTable], *, places: Observations, results: ResultLayout
) -> list[ModelPanel]:
    """The charts of each of the model's variables, from its mean at the `places` and at the steps of the `results`."""
    panels = []
    for number, (estimate, data) in enumerate(zip(fit.estimate.variables, fit.data, strict=True)):
        of_mean = mean_charts(estimate, means[number], data.record, places=places, results=results)
        of_fields = correlation_charts(FittedVariable(fit.estimate.model, number, data), estimate.data)
        scale = _scale_name(estimate)
        constant = estimate.mean_terms["constant"]
        title = f"Model of {scale}, whose mean {'has' if of_mean else 'is'} the constant {constant.estimate:.4g}"
        panels.append(ModelPanel(title, scale, [*of_mean, *of_fields]))
    return panels


def _scale_name(estimate: Estimate) -> str:
    """What a variable is on the model's scale, as `log of rain (mm)`."""
    family = estimate.model.family
    name = with_units(estimate.data.variable, estimate.data.units)
    if not family.has_noise:
        return f"log-odds of {name}" if family.transform == "logit" else f"log rate of {name}"
    return name if family.transform == "none" else f"{family.transform} of {name}"
