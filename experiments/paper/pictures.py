"""The paper's Figures 1 and 2: how the hierarchy is built, and a realisation of the process."""

from pathlib import Path
from typing import Any

import torch
from matplotlib.patches import Rectangle
from torch import Tensor

from torchffbs import Hierarchy, grid_locations
from torchffbs.experiments.charts import new_figure
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.simulation import as_maps, build_model, simulate_data

_POINTS_ACROSS = 9
_KNOTS_PER_LEVEL = [5, 4, 3]
_MARGIN = 0.18


def main(config: Config, run: Run) -> dict[str, Any]:
    """Draw both pictures, and return the standard deviation of the field at each step."""
    x, _ = simulate_data(build_model(config), config.data, run.generator)
    _plot_realisation(run.path("realisation.png"), as_maps(x, config))

    # Irregular, as the method allows, but never so close that two dots overlap.
    locations = grid_locations((_POINTS_ACROSS, _POINTS_ACROSS))
    locations = locations + 0.6 * torch.rand(locations.shape, generator=run.generator)
    hierarchy = Hierarchy.from_levels(locations, knots_per_level=_KNOTS_PER_LEVEL, branching=2, knots="maxmin")
    _plot_hierarchy(run.path("hierarchy.png"), locations, hierarchy)
    run.summary.append("Drew hierarchy.png and realisation.png")
    return {"field_sd_by_time": x.std(1)}


def _plot_hierarchy(path: Path, locations: Tensor, hierarchy: Hierarchy) -> None:
    figure = new_figure(10.0, 4.0)
    for level, axes in enumerate(figure.subplots(1, len(_KNOTS_PER_LEVEL))):
        regions = hierarchy.regions(level)
        for region in regions[regions >= 0].unique():
            low, high = locations[regions == region].aminmax(dim=0)
            corner, size = (low - _MARGIN).tolist(), (high - low + 2 * _MARGIN).tolist()
            axes.add_patch(Rectangle(tuple(corner), *size, facecolor="#0072b218", edgecolor="#0072b2"))
        for chosen, colour, label in [
            (hierarchy.levels == level, "black", "knots of this level"),
            (hierarchy.levels < level, "darkgrey", "knots of coarser levels"),
            (hierarchy.levels > level, "white", "not yet chosen"),
        ]:
            across, up = locations[chosen].T.numpy()
            axes.scatter(across, up, s=30, color=colour, edgecolor="black", linewidth=0.6, label=label)
        axes.set(title=f"level {level}", aspect="equal", xticks=[], yticks=[])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path)


def _plot_realisation(path: Path, x: Tensor) -> None:
    """Draw the first two, the middle and the last of the fields `(T, grid, grid)`."""
    steps = sorted({min(max(step, 1), len(x)) for step in (1, 2, len(x) // 2, len(x))})
    limit = max(x[step - 1].abs().max().item() for step in steps)
    figure = new_figure(2.8 * len(steps) + 0.8, 3.1)
    panels = figure.subplots(1, len(steps), squeeze=False)[0]
    for step, axes in zip(steps, panels, strict=True):
        image = axes.imshow(x[step - 1].numpy(), origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set(title=f"t = {step}", xticks=[], yticks=[])
    figure.colorbar(image, ax=list(panels))
    figure.savefig(path)
