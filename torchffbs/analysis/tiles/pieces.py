"""Solving one tile over one window. The result is a *piece*: arrays on the model's scale, by name."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from torchffbs.analysis.parameters import components
from torchffbs.analysis.roughness import Profile
from torchffbs.analysis.settings import Options, draws_for_sd
from torchffbs.analysis.solution import Solution
from torchffbs.analysis.tiles.plan import DRAWN_AT_ONCE
from torchffbs.analysis.tiles.waves import Waves
from torchffbs.analysis.tiles.whole_mean import AboutMean, Fitted, WholeMean, generator_for
from torchffbs.files.coordinates.places import Grid
from torchffbs.files.loading.outline import Part
from torchffbs.files.output.writing import output_path

Piece: TypeAlias = Mapping[str, np.ndarray]


class Method(NamedTuple):
    """What all pieces are made with. `profile` is that of the roughness."""

    fitted: Fitted
    options: Options
    profile: Profile
    waves: Waves


class Task(NamedTuple):
    """What one piece needs besides its data.

    Attributes:
        number: It seeds the draws for the sd.
        step_weights: Of the part's steps.
        column_weights: Of its columns.
        grid: Their lattice, if the model has transport.
        mean: At those steps and columns.
        outliers: `(2, k)`: the steps and the columns, in the record, of those in this part.
        path: Where to keep the piece, or `None` to return it.
    """

    number: int
    step_weights: np.ndarray
    column_weights: np.ndarray
    grid: Grid | None
    mean: WholeMean
    outliers: np.ndarray
    path: Path | None


def opened(piece: Piece | Path) -> Piece:
    """A piece in memory, wherever it is kept."""
    if not isinstance(piece, Path):
        return piece
    with np.load(piece) as arrays:
        return dict(arrays)


def report_of(piece: Piece | Path) -> dict[str, Any]:
    """How a piece was reached."""
    return json.loads((np.load(piece) if isinstance(piece, Path) else piece)["report"].item())


@torch.no_grad()
def solve(part: Part, method: Method, task: Task) -> Piece | Path:
    """The piece, or where it is kept."""
    if task.path and task.path.exists():  # by a worker that was lost before it could say so
        return task.path
    piece, report = _solved(part, method, task)
    piece["report"] = np.array(json.dumps(report))
    if task.path is None:
        return piece
    with output_path(task.path) as temporary:
        np.savez(temporary, **piece)  # type: ignore[arg-type]
    return task.path


def _solved(part: Part, method: Method, task: Task) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    (reader, scale, found, _), options = method.fitted, method.options
    whole, hidden = reader.whole(part)
    is_outlier, (steps, columns) = np.zeros(hidden.shape, bool), task.outliers
    order = np.argsort(part.columns)
    is_outlier[steps - part.steps[0], order[np.searchsorted(part.columns, columns, sorter=order)]] = True
    record = replace(whole.without(hidden | is_outlier), domain=replace(whole.domain, grid=task.grid))
    screened = method.fitted._replace(parameters=found | {"outlier_limit": 0.0})
    latent = AboutMean(record, screened, task.mean, with_errors=bool(found["roughness"]))
    solution = Solution(latent, found, options, False, elapsed=int(part.steps[0]))

    sd_draws = draws_for_sd(solution.posterior.mean.numel())
    generator = generator_for(options.seed, 2, task.number, device=options.device)
    variance = solution.field_variance(sd_draws, generator) + task.mean.variance()
    prediction, stretch = solution.calibrated(variance, method.profile)
    rows, kept = np.flatnonzero(task.step_weights), np.flatnonzero(task.column_weights)
    where = np.ix_(rows, kept)
    piece = {name: np.broadcast_to(array, hidden.shape)[where] for name, array in prediction._asdict().items()}
    piece |= {"values": whole.values[where], "hidden": hidden[where], "steps": part.steps[rows]}
    piece |= {"columns": part.columns[kept], "step_weights": task.step_weights[rows]}
    piece |= {
        "column_weights": task.column_weights[kept],
        "precision": scale.evidence(whole).precision[where][hidden[where]],
    }

    piece["errors"] = np.empty((options.samples, len(rows), len(kept)), np.float32)
    count = max(1, DRAWN_AT_ONCE // solution.posterior.mean.numel())
    for first in range(0, options.samples, count):
        draws = range(options.samples)[first : first + count]
        errors = solution.errors_from(*_prior(part, method, latent, draws)) + task.mean.errors(slice(first, draws.stop))
        piece["errors"][first : draws.stop] = (errors * stretch)[:, *where]

    is_core = np.outer(task.step_weights == 1, task.column_weights == 1)
    core = record.without(~is_core)
    values = int(np.count_nonzero(~np.isnan(core.values) & (core.exposure > 0)))
    report = {
        "effort": solution.effort(),
        "method": {"width": solution.width, "sd_draws": sd_draws},
        "values": values,
        "noise": scale.noise_in_units(core, prediction, found) if values else 0.0,
    }
    return piece, report


def _prior(part: Part, method: Method, latent: AboutMean, draws: range) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `Solution.errors_from`."""
    found, domain, waves = method.fitted.parameters, latent.record.domain, method.waves
    metric, fields = domain.metric(found["aspect"], found["angle"]), components(found)
    points = domain.locations if metric is None else domain.locations @ metric.T
    steps, drawn = (
        range(part.steps[0], part.steps[-1] + 1),
        np.empty((len(draws), 1 + len(part.steps), len(fields), len(points))),
    )
    for own, draw in zip(drawn, draws, strict=True):
        for number, field in enumerate(fields):
            own[:, number] = waves.field(draw, number, field, points, steps)
    return drawn, np.stack([waves.noise(draw, part.steps, part.columns) for draw in draws])
