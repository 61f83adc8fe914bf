"""Reduces the places of `at` to what a figure can show."""

from dataclasses import replace

import numpy as np

from torchffbs.files.output.plots import PosteriorPanel

_MOST_CELLS_ACROSS = 250  # of a grid that is drawn, which is about as many as a map has pixels


def with_drawn_targets(panel: PosteriorPanel) -> PosteriorPanel:
    """Returns a panel in which a fine grid of targets is thinned, and targets without results have a column of NaN."""
    observations = panel.observations
    results = observations.results
    targets = results.targets
    if targets is None or not (targets.is_map or targets.is_wanted is not None):
        return panel
    target_columns = results.target_columns.reshape(targets.x.shape)
    shown: np.ndarray | tuple[slice, ...] = target_columns >= 0
    if targets.x.ndim == 2:
        shown = tuple(slice(None, None, -(-size // _MOST_CELLS_ACROSS)) for size in targets.x.shape)
    columns = np.concatenate([np.arange(len(results.cells)), target_columns[shown].ravel()])

    def of_shown(array: np.ndarray) -> np.ndarray:
        return np.where(columns < 0, np.nan, np.asarray(array)[:, columns])

    drawn_results = replace(
        results,
        targets=replace(targets, x=targets.x[shown], y=targets.y[shown], is_wanted=None),
        target_columns=np.arange(len(results.cells), len(columns)),
    )
    drawn = replace(
        observations,
        values=of_shown(observations.values),
        locations=observations.locations[columns],
        results=drawn_results,
    )
    return panel._replace(
        observations=drawn,
        mean=of_shown(panel.mean),
        sd=of_shown(panel.sd),
        draw=None if panel.draw is None else of_shown(panel.draw),
        quantiles=panel.quantiles and {kind: of_shown(array) for kind, array in panel.quantiles.items()},
    )
