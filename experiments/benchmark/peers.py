"""The gap filler beside GPBoost, on the same values under the same clouds: error against time, at several settings."""

import dataclasses
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.errors import InputError
from torchffbs.experiments.apart import call_apart
from torchffbs.experiments.benchmark.setting import Measurement
from torchffbs.experiments.charts import COLOURS, new_figure
from torchffbs.experiments.config import Config
from torchffbs.experiments.gapfill.scene import simulate_scene
from torchffbs.experiments.runner.run import Run
from torchffbs.files.loading.observations import Observations
from torchffbs.files.options import ReadOptions
from torchffbs.files.reading import open_data
from torchffbs.files.source import Source
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.fitting.joint_specification import JointSpecification
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.whole import fill_whole, fit_whole

_CLEAR = 0.5  # the share of the cells that a step must have, to get clouds
_DONOR_SHARES = (0.2, 0.7)  # of the cells that a step has, if it is to lend its clouds
_LABEL_PLACES = (((-2, 6), "right"), ((0, -13), "center"), ((2, 6), "left"))  # so that near points' names stay apart
_NORMAL_END = 1.645  # of a 90% interval, in standard deviations


class _Vecchia(NamedTuple):
    """A setting of GPBoost: it fits on so many random values, and predicts from all."""

    fitted_values: int
    neighbours_to_fit: int
    neighbours_to_predict: int


_OURS: dict[str, dict] = {"tolerance=null": {"tolerance": None}, "tolerance=0.01": {"tolerance": 0.01}, "default": {}}
_GPBOOST = {"quick": _Vecchia(2000, 10, 30), "tuned": _Vecchia(10_000, 10, 100), "thorough": _Vecchia(20_000, 15, 150)}


class _Prediction(NamedTuple):
    """The mean of each hidden value and the ends of its 90% interval, and the time that fitting and predicting took."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    seconds: float


class _Point(NamedTuple):
    """The time and the scores of one setting."""

    seconds: float
    rmse: float
    cover: float


def against_gpboost(config: Config, run: Run) -> list[Measurement]:
    """Hide values of FILE, or of the built-in scene, and fill them with each setting. Draw `peers.png`."""
    options = config.subset(ReadOptions, angle=False)
    values = Observations.from_source(_source(run.files, options, config.seed)).values
    hidden = under_borrowed_clouds(~np.isnan(values), config.benchmark.donors)
    case = _HoldOut(run.files, options, hidden, config.seed)

    def point(prediction: _Prediction) -> _Point:
        truth = values[hidden]
        is_covered = (prediction.lower <= truth) & (truth <= prediction.upper)
        rmse = np.sqrt(np.mean((prediction.mean - truth) ** 2))
        return _Point(prediction.seconds, float(rmse), float(is_covered.mean()))

    ours = {name: point(call_apart(_fill, case, keys | {"device": config.device})) for name, keys in _OURS.items()}
    theirs = {name: point(call_apart(_gpboost, case, setting)) for name, setting in _GPBOOST.items()}
    curves = {"torchffbs": ours, "GPBoost": theirs}
    _plot(run.path("peers.png"), curves, hidden_values=int(hidden.sum()))

    measurements = []
    for library, points in curves.items():
        for name, (seconds, rmse, cover) in points.items():
            measurements += [
                Measurement(f"{library}, {name}, on {hidden.sum():,} values under clouds", seconds, "s"),
                Measurement("  RMSE", rmse, ""),
                Measurement("  cover of 90% intervals", 100 * cover, "%"),
            ]
    ratio = ours["default"].seconds / theirs["tuned"].seconds
    return [*measurements, Measurement("Time of the default over the tuned GPBoost's", ratio, "times")]


def under_borrowed_clouds(seen: np.ndarray, donors: list[int]) -> np.ndarray:
    """Return the `(T, n)` values that are `seen` at a step, and missing at its donor.

    `donors` has one for each of the first steps, all counted among the steps with data. If it is empty, each clear step
    takes the next that is partly cloudy.
    """
    steps = np.flatnonzero(seen.any(axis=1))
    if len(donors) > len(steps) or max(donors, default=0) >= len(steps):
        raise InputError(f"benchmark.donors names more steps than the {len(steps)} that have data; count them from 0")
    pairs = list(zip(steps, steps[donors], strict=False))
    if not donors:
        shares = seen.mean(axis=1)
        least, most = _DONOR_SHARES
        cloudy = np.flatnonzero((least <= shares) & (shares <= most))
        for step in np.flatnonzero(shares > _CLEAR) if len(cloudy) else []:
            pairs.append((step, cloudy[np.searchsorted(cloudy, step, side="right") % len(cloudy)]))
    hidden = np.zeros_like(seen)
    for step, donor in pairs:
        hidden[step] = seen[step] & ~seen[donor]
    if not hidden.any():
        raise InputError("the case peers finds no clouds to lend; give mask=, or name steps with benchmark.donors=")
    return hidden


class _HoldOut(NamedTuple):
    """What a process of its own needs, to read the data and hide the same values."""

    files: list[Path]
    options: ReadOptions
    hidden: np.ndarray
    seed: int

    def load(self) -> tuple[Source, Observations]:
        source = _source(self.files, self.options, self.seed)
        observations = Observations.from_source(source)
        return source, dataclasses.replace(observations, values=np.where(self.hidden, np.nan, observations.values))


def _source(files: list[Path], options: ReadOptions, seed: int) -> Source:
    if files:
        return open_data(files, options)
    seen, _, sea = simulate_scene(torch.Generator().manual_seed(seed))
    return Source(seen, mask=sea)


def _fill(case: _HoldOut, keys: dict) -> _Prediction:
    """Do what `fill` does without draws, once the data are read."""
    source, observations = case.load()
    start = time.perf_counter()
    job = Job(JointSpecification.from_keys(), Settings(samples=0, seed=case.seed, **keys))
    (results,) = fill_whole(fit_whole([source], [observations], job), job).results
    mean, lower, upper = (results.arrays[kind][case.hidden] for kind in ("mean", "lower", "upper"))
    return _Prediction(mean, lower, upper, seconds=time.perf_counter() - start)


def _gpboost(case: _HoldOut, setting: _Vecchia) -> _Prediction:
    """Fit and predict with the space-time Vecchia approximation, an exponential kernel and a constant mean."""
    import gpboost

    _, observations = case.load()
    seen = ~np.isnan(observations.values)
    y = observations.values[seen].astype(float)
    frame = Domain.from_locations(observations.locations).frame
    places = observations.locations if frame is None else observations.locations @ frame[:2].T

    def coordinates(chosen: np.ndarray) -> np.ndarray:
        steps, columns = np.nonzero(chosen)
        return np.column_stack([steps, places[columns]])

    def model_of(points: np.ndarray) -> gpboost.GPModel:
        return gpboost.GPModel(
            gp_coords=points,
            cov_function="matern_space_time",
            cov_fct_shape=0.5,
            gp_approx="vecchia",
            num_neighbors=setting.neighbours_to_fit,
            num_parallel_threads=torch.get_num_threads(),
        )

    start = time.perf_counter()
    sample = np.random.default_rng(case.seed).permutation(len(y))[: setting.fitted_values]
    fitted = model_of(coordinates(seen)[sample])
    fitted.fit(y=y[sample], X=np.ones((len(sample), 1)))
    constant = np.ravel(fitted.get_coef())[0]
    whole = model_of(coordinates(seen))
    whole.set_prediction_data(num_neighbors_pred=setting.neighbours_to_predict)
    predicted = whole.predict(
        y=y - constant,
        gp_coords_pred=coordinates(case.hidden),
        cov_pars=np.ravel(fitted.get_cov_pars()),
        predict_var=True,
    )
    mean = predicted["mu"] + constant
    reach = _NORMAL_END * np.sqrt(predicted["var"])
    return _Prediction(mean, mean - reach, mean + reach, seconds=time.perf_counter() - start)


def _plot(path: Path, curves: dict[str, dict[str, _Point]], hidden_values: int) -> None:
    """Draw each library's settings, with their names beside them."""
    figure = new_figure()
    axes = figure.subplots()
    for (library, points), colour in zip(curves.items(), (COLOURS["scalable"], COLOURS["low_rank"]), strict=True):
        by_time = dict(sorted(points.items(), key=lambda item: item[1].seconds))
        seconds, errors, _ = zip(*by_time.values(), strict=True)
        axes.plot(seconds, errors, "o-", color=colour, label=library, ms=4)
        for (name, point), (shift, side) in zip(by_time.items(), _LABEL_PLACES, strict=False):
            place = (point.seconds, point.rmse)
            axes.annotate(name, place, shift, textcoords="offset points", ha=side, size=8, color=colour)
    axes.margins(0.12)
    axes.set_xlim(left=0)
    axes.set(xlabel="seconds to fit and predict", ylabel="RMSE", title=f"{hidden_values:,} values under clouds")
    axes.legend()
    figure.savefig(path)
