"""A first mean, by least squares, which needs no covariance. Outliers and the first parameters are found about it."""

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.means.normal_equations import NormalEquations
from torchffbs.gapfill.means.prior import MeanPrior
from torchffbs.gapfill.means.series import Autoregression, SeriesCovariance, SeriesNoise, StepSeries
from torchffbs.gapfill.model.mean import MeanTable, MeanTerms, chunks_of_a_stack
from torchffbs.gapfill.model.model import Model

_ROUNDS = 2  # of the shared terms and the places' own in turn; they are nearly orthogonal
_BACKFITS = 12  # of the offsets, which they bring to within a small part of the noise
_FARTHEST = 3.0  # times the size that nine tenths of the departures stay within: the most that one counts for


def rough_mean(record: Record, values: np.ndarray, model: Model, prior: MeanPrior) -> MeanTable:
    """The mean of a record's values, which have NaN in the gaps, if they were independent."""
    basis = prior.basis
    if np.isnan(values).all():
        return MeanTable(basis, prior.centre)
    centre = prior.centre
    if not prior.knows_the_offsets:
        centre = centre._replace(coefficients=centre.coefficients.copy())
        offsets = rough_offsets(record.by_step(values))
        centre.coefficients[basis.of_offsets][: len(offsets), 0] = offsets
        centre.coefficients[basis.of_offsets] -= model.instruments.shares @ centre.coefficients[basis.of_offsets]
    if basis.instruments:
        values = record.mean_by_step(values - MeanTable(basis, centre).as_read(np.zeros((record.steps, 1)), record))

    seen = ~np.isnan(values)
    noise = model.main.initial_variance + model.noise.noise_variance
    root = prior.root[: basis.design.size]
    count = root.shape[1]
    columns = basis.zeros(values.shape[1], count)._replace(coefficients=root)
    products = np.zeros((count + 1, count + 1))
    for some in chunks_of_a_stack(count, entries=values.size):
        stack = basis.values(columns.some(some), record) * seen[..., None]
        products[:-1, some] = root.T @ basis.project(stack, record) / noise

    def departures(terms: MeanTerms) -> np.ndarray:
        return values - basis.values(terms, record)[..., 0]

    terms = centre
    for done in range(_ROUNDS if len(centre.maps) else 1):
        if done:  # a wild value must not become the mean of its place
            values = values - departures(terms) + _clipped(departures(terms))
        left = np.nan_to_num(departures(terms._replace(coefficients=centre.coefficients)))
        products[-1, :-1] = products[:-1, -1] = root.T @ basis.project(left[..., None], record)[:, 0] / noise
        change = np.pad(root @ NormalEquations(products).solve(np.ones(count)).mean, (0, basis.instruments))
        terms = terms._replace(coefficients=centre.coefficients + change[:, None])
        if prior.wanders:
            level = _level(departures(terms._replace(level=centre.level)), model.mean.wander_variance)
            terms = terms._replace(level=level[:, None])
        if len(centre.maps):
            left = departures(terms._replace(maps=centre.maps))
            own = regress_places(basis.of_places, left, ridge=noise * (1 + prior.map_precision))
            terms = terms._replace(maps=centre.maps + own[..., None])
    return MeanTable(basis, terms)


def rough_offsets(values: np.ndarray) -> np.ndarray:
    """What each instrument reads above the others, for `(T, L, n)` values with gaps.

    The instruments', the steps' and the places' means are fitted in turn. So instruments are compared at the same steps
    and places where they can be, and by their plain means where they cannot.
    """
    seen = ~np.isnan(values)
    left = np.where(seen, values - np.nanmean(values), 0)
    offsets = np.zeros(values.shape[1])
    for _ in range(_BACKFITS):
        for axes in ((0, 2), (1, 2), (0, 1)):
            means = left.sum(axis=axes, keepdims=True) / seen.sum(axis=axes, keepdims=True).clip(min=1)
            np.subtract(left, means, out=left, where=seen)
            if axes == (0, 2):
                offsets += means.ravel()
    return offsets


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
