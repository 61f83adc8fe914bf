"""The paper's Figures 1 and 2: how the hierarchy is built, and a realisation of the process."""

from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from torch import Tensor

from torchffbs import Hierarchy, grid_locations
from torchffbs.experiments.charts import new_figure
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.simulation import as_maps, build_model, simulate_data

_POINTS_ACROSS = 9  # few enough to tell each dot apart
_KNOTS_PER_LEVEL = [5, 4, 3]  # one panel each
_MARGIN = 0.18  # round a region's outermost points, so that its box holds their dots


def main(config: Config, run: Run) -> dict[str, Any]:
    """Draw both pictures, and return the standard deviation of the field at each step."""
    x = simulate_data(build_model(config), config.data, run.generator).x
    _plot_realisation(run.path("realisation.png"), as_maps(x, config))

    # Irregular, as the method allows, but never so close that two dots overlap.
    locations = grid_locations((_POINTS_ACROSS, _POINTS_ACROSS))
    locations = locations + 0.6 * torch.rand(locations.shape, generator=run.generator)
    hierarchy = Hierarchy.from_levels(locations, knots_per_level=_KNOTS_PER_LEVEL, branching=2, knots="maxmin")
    _plot_hierarchy(run.path("hierarchy.png"), locations, hierarchy)
    run.summary.append("Drew hierarchy.png and realisation.png")
    return {"field_sd_by_time": x.std(1)}


def _plot_hierarchy(path: Path, locations: Tensor, hierarchy: Hierarchy) -> None:
    """Draw a panel for each level of the hierarchy, with its regions and its knots."""
    figure = new_figure(width=10.0, height=4.0)
    panels = figure.subplots(1, len(_KNOTS_PER_LEVEL))
    for level, axes in enumerate(panels):
        _draw_regions(axes, locations, hierarchy.regions(level))
        for chosen, colour, label in [
            (hierarchy.levels == level, "black", "knots of this level"),
            (hierarchy.levels < level, "darkgrey", "knots of coarser levels"),
            (hierarchy.levels > level, "white", "not yet chosen"),
        ]:
            across, up = locations[chosen].T.numpy()
            axes.scatter(across, up, s=30, color=colour, edgecolor="black", linewidth=0.6, label=label)
        axes.set(title=f"level {level}", aspect="equal", xticks=[], yticks=[])
    handles, labels = panels[-1].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path)


def _draw_regions(axes: Axes, locations: Tensor, regions: Tensor) -> None:
    """Draw a box round the locations of each region. `regions` is `(n,)`, and negative where there is none."""
    for region in regions[regions >= 0].unique():
        low, high = locations[regions == region].aminmax(dim=0)
        left, bottom = (low - _MARGIN).tolist()
        width, height = (high - low + 2 * _MARGIN).tolist()
        axes.add_patch(Rectangle((left, bottom), width, height, facecolor="#0072b218", edgecolor="#0072b2"))


def _plot_realisation(path: Path, x: Tensor) -> None:
    """Draw the first two, the middle and the last of the fields `(T, grid, grid)`."""
    last = len(x)
    # Steps count from 1, and in a short series some of these coincide.
    steps = sorted({step for step in (1, 2, last // 2, last) if 1 <= step <= last})
    limit = max(x[step - 1].abs().max().item() for step in steps)
    figure = new_figure(width=2.8 * len(steps) + 0.8, height=3.1)
    panels = figure.subplots(1, len(steps), squeeze=False)[0]
    for step, axes in zip(steps, panels, strict=True):
        image = axes.imshow(x[step - 1].numpy(), origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set(title=f"t = {step}", xticks=[], yticks=[])
    figure.colorbar(image, ax=list(panels))
    figure.savefig(path)
