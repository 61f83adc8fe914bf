"""A first mean, by least squares, which needs no covariance. Outliers and the first parameters are found about it."""

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.means.normal_equations import NormalEquations
from torchffbs.gapfill.means.prior import MeanPrior
from torchffbs.gapfill.means.series import Autoregression, SeriesCovariance, SeriesNoise, StepSeries
from torchffbs.gapfill.model.mean import MeanTable, MeanTerms, chunks_of_a_stack
from torchffbs.gapfill.model.model import Model

_ROUNDS = 2  # of the shared terms and the places' own in turn; they are nearly orthogonal
_FARTHEST = 3.0  # times the size that nine tenths of the departures stay within: the most that one counts for


def rough_mean(record: Record, values: np.ndarray, model: Model, prior: MeanPrior) -> MeanTable:
    """The mean of `(T, n)` values with gaps, if they were independent."""
    basis = prior.basis
    seen = ~np.isnan(values)
    if not seen.any():
        return MeanTable(basis, prior.centre)
    noise = model.main.initial_variance + model.noise.noise_variance
    count = prior.root.shape[1]
    columns = basis.zeros(values.shape[1], count)._replace(coefficients=prior.root)
    products = np.zeros((count + 1, count + 1))
    for some in chunks_of_a_stack(count, entries=values.size):
        stack = basis.values(columns.some(some), record) * seen[..., None]
        products[:-1, some] = prior.root.T @ basis.project(stack, record) / noise

    def departures(terms: MeanTerms) -> np.ndarray:
        return values - basis.values(terms, record)[..., 0]

    centre = terms = prior.centre
    for done in range(_ROUNDS if len(centre.maps) else 1):
        if done:  # a wild value must not become the mean of its place
            values = values - departures(terms) + _clipped(departures(terms))
        left = np.nan_to_num(departures(terms._replace(coefficients=centre.coefficients)))
        products[-1, :-1] = products[:-1, -1] = prior.root.T @ basis.project(left[..., None], record)[:, 0] / noise
        change = prior.root @ NormalEquations(products).solve(np.ones(count)).mean
        terms = terms._replace(coefficients=centre.coefficients + change[:, None])
        if prior.wanders:
            level = _level(departures(terms._replace(level=centre.level)), model.mean.wander_variance)
            terms = terms._replace(level=level[:, None])
        if len(centre.maps):
            left = departures(terms._replace(maps=centre.maps))
            own = regress_places(basis.of_places, left, ridge=noise * (1 + prior.map_precision))
            terms = terms._replace(maps=centre.maps + own[..., None])
    return MeanTable(basis, terms)


def gram_of_places(basis: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """`(n, K, K)`: the inner products of a `(T, K)` basis over the steps at which each place is `seen`."""
    return np.tensordot(seen.T, basis[:, :, None] * basis[:, None], axes=1)


def regress_places(basis: np.ndarray, values: np.ndarray, ridge: np.ndarray | float) -> np.ndarray:
    """`(K, n)`: each place's coefficients of a `(T, K)` basis, for `(T, n)` values with gaps and a `(K, n)` ridge."""
    terms = basis.shape[1]
    gram = gram_of_places(basis, ~np.isnan(values))
    gram[:, range(terms), range(terms)] += np.transpose(ridge)
    right_side = np.nan_to_num(values).T @ basis
    return np.linalg.solve(gram, right_side[..., None])[..., 0].T


def _clipped(departures: np.ndarray) -> np.ndarray:
    """The departures, pulled in toward the median of their place."""
    has_values = ~np.isnan(departures).all(axis=0)
    medians = np.zeros(departures.shape[1])
    medians[has_values] = np.nanmedian(departures[:, has_values], axis=0)
    reach = _FARTHEST * np.nanquantile(np.abs(departures - medians), 0.9)
    return np.clip(departures, medians - reach, medians + reach)


def _level(departures: np.ndarray, wander_variance: float) -> np.ndarray:
    """The `(T,)` random walk in the steps' means. What changes faster is taken for white noise."""
    series = StepSeries.of_means(departures)
    changes = np.diff(series.values[series.weights > 0])
    white = max(float(np.sum(changes**2)) / max(2 * len(changes), 1), wander_variance)
    noise = SeriesNoise(white, (Autoregression(1.0, wander_variance),))
    return SeriesCovariance(noise, series.weights).processes_in(series.values)[:, 0]
