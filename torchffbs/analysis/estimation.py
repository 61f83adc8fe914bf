"""Choosing the main job's model: a scale by cross-validation, and then fields by forward selection."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from torchffbs import scores
from torchffbs.analysis import first_guess
from torchffbs.analysis.composite import Composite, Fit
from torchffbs.analysis.grouping import scattered_groups
from torchffbs.analysis.latent import Latent, departures, tamed
from torchffbs.analysis.mean import cycles, pattern_skill
from torchffbs.analysis.parameters import PLAIN, TRANSPORT, Given, Parameters, components
from torchffbs.analysis.record import Record
from torchffbs.analysis.scales import Prediction, Scale
from torchffbs.analysis.settings import Options
from torchffbs.analysis.subsets import choose_patches
from torchffbs.errors import InputError

_FITTED_STATES, _FITTED_VALUES, _MOST_USES = 1_000_000, 30_000, 4
_FIRST_GROUPS = 150  # on which the scales are compared
_FEWEST_VALUES, _SMALLEST_GROUP = 10, 12
_OUTLIER_LIMIT = 8.0
_PLAINER = 0.99  # the share of the CRPS without a transform that one must get under
_PATTERN_SKILL = 0.7  # from which each cell gets a mean of its own; the lasting fields take a weaker pattern
_TREND_DEGREE, _TREND_PLACES = 2.0, 200
_FASTER_DECAY = 1.4  # of the slow field, once a trend holds part of what lasts; from trials on sea temperature
_WORTHWHILE = 0.003  # the gain of log-likelihood for each value below which a larger model is not worth its time


class _Change(NamedTuple):
    start: Callable[[Parameters], Parameters]  # from the parameters so far
    free: list[str]  # those that it adds


class _Search:
    """The search on one scale. `fit` is the best so far."""

    def __init__(self, record: Record, scale: Scale, index: np.ndarray, given: Parameters) -> None:
        self.record, self.scale, self.index, self._given = record, scale, index, given
        values = tamed(scale.evidence(record).start)
        self._has_time = bool(np.count_nonzero(~np.isnan(values).all(1)) > 1)
        basis = cycles(record.year_fraction, record.days, values)
        cell_means = scale.has_noise and pattern_skill(basis, values) > _PATTERN_SKILL
        start = PLAIN | {"cell_means": float(cell_means), "smoothness": 0.5} | given
        y = departures(record, values, start)
        start = first_guess.main_field(record.domain, y, self._has_time, are_counts=not scale.has_noise) | start
        start["outlier_limit"] = given.get("outlier_limit", _OUTLIER_LIMIT) * scale.has_noise
        start["dispersion"] = 3.0 * (scale.likelihood == "negative_binomial")
        self._free = ["lengthscale", "innovation_variance", "noise_variance"]
        self._free += ["persistence", "level_variance"] * self._has_time
        self._state: np.ndarray | None = None
        self.refit(start, rounds=1)

    def refit(self, start: Parameters, rounds: int = 2) -> None:
        """Find the mean, the sites and the outliers for these parameters, and maximise from them."""
        self.latent = Latent(self.record, self.scale, start, self._state, rounds)
        self._state = self.latent.state()
        self.composite = Composite(self.latent, self.index, steady="initial_variance" not in self._given)
        self.fit = self._maximised(start, [])

    def _maximised(self, start: Parameters, further: list[str]) -> Fit:
        free = [name for name in self._free + further if name not in self._given]
        return self.composite.maximise(start | self._given, free)

    def crps(self, left_out: np.ndarray) -> float:
        """Of predicting each value from the rest of its group, in the data's units."""
        groups = self.composite.groups
        covariance, parameters = groups.covariance(self.fit.parameters), self.fit.parameters
        mean, variance = groups.predictions(covariance)
        used = (self.index >= 0) & ~left_out[groups.where]
        ensemble = self.scale.ensemble(Prediction(mean[used], variance[used], np.zeros(1), np.ones(1)), 50, parameters)
        return float(scores.crps_ensemble(ensemble, self.record.values[groups.where][used]))

    def _changes(self, is_one_field: bool) -> dict[str, _Change]:
        """The changes to the model that these data allow, by name."""
        domain, names = self.record.domain, ["variance", "lengthscale"] + ["persistence"] * self._has_time
        changes = {}
        if "smoothness" not in self._given:
            changes["smoothness"] = _Change(lambda now: {"smoothness": 1.5, "lengthscale": now["lengthscale"] / 2}, [])
        moving = [name for name in ("velocity_y", "velocity_x") if name not in self._given]
        if domain.grid and self._has_time and moving:
            y = np.where(self.latent.outliers, np.nan, self.latent.evidence.start - self.latent.mean)
            velocity = first_guess.velocity(domain, y)
            changes["transport"] = _Change(lambda now: velocity, moving)
        if is_one_field:
            return changes
        slow = partial(first_guess.slow_field, has_time=self._has_time)
        changes["a slow field"] = _Change(slow, [f"slow_{name}" for name in names])
        if domain.grid is None and self._has_time:
            local = partial(first_guess.local_field, domain)
            changes["local offsets"] = _Change(local, [f"local_{name}" for name in (*names, "nugget")])
        if domain.frame is not None:
            changes["anisotropy"] = _Change(lambda now: {}, ["aspect", "angle"])
        return changes

    def extend(self, is_one_field: bool, most_fields: int, report: Callable[[str], object]) -> None:
        """Try the changes. Local offsets come first, or a slow field would take their place."""
        changes = self._changes(is_one_field)
        if (local := changes.pop("local offsets", None)) and most_fields > 1:
            self._select({"local offsets": local}, report)
        if len(components(self.fit.parameters)) >= most_fields:
            changes.pop("a slow field", None)
        self._select(changes, report)

    def _select(self, changes: dict[str, _Change], report: Callable[[str], object]) -> None:
        """Take the change that gains most by the Schwarz criterion, and try again those others that gained too."""
        count = self.composite.count
        while changes:
            fits, gains = {}, {}
            for name, (start, free) in changes.items():
                report(name)
                fits[name] = self._maximised(self.fit.parameters | start(self.fit.parameters), free)
                price = max(len(free) * math.log(count) / 2, _WORTHWHILE * count)
                gains[name] = fits[name].log_likelihood - self.fit.log_likelihood - price
            best = max(gains, key=gains.__getitem__)
            if gains[best] > 0:
                self.fit = fits[best]
                self._free += changes[best].free
            changes = {name: change for name, change in changes.items() if gains[name] > 0 and name != best}


def _best(searches: list[_Search]) -> _Search:
    """The one that predicts best. Values that are outliers on every scale do not count."""
    if len(searches) == 1:
        return searches[0]
    wild = np.logical_and.reduce([search.latent.outliers for search in searches])
    return min(searches, key=lambda search: search.crps(wild) * (_PLAINER if search is searches[0] else 1))


def _on_scale(given: Given, stated: float | None, scale: Scale) -> Parameters:
    """What is given, with the noise variance on the model's scale."""
    parameters = dict(given.parameters)
    if "noise_variance" in parameters:
        parameters["noise_variance"] *= scale.noise_ratio
    elif given.stored:
        parameters["noise_variance"] = float(given.stored["model_noise_variance"])  # type: ignore[arg-type]
    elif stated is not None or not scale.has_noise:
        parameters["noise_variance"] = (stated or 0.0) * scale.noise_ratio
    return parameters


def estimate(
    record: Record,
    scales: Sequence[Scale],
    options: Options,
    stated: float | None,
    most_fields: int,
    report: Callable[[str], object],
) -> tuple[Scale, Parameters]:
    """The best of the scales, and all parameters on it but those that validation sets.

    Args:
        record: The data.
        scales: The candidates, the plainest first.
        options: They say what stays as it is.
        stated: The variance of a value of precision one, if the input states it.
        most_fields: That the model may have.
        report: Gets the name of each piece of work as it starts.
    """
    given, limit = options.given, {} if options.outlier_limit is None else {"outlier_limit": options.outlier_limit}
    known = [_on_scale(given, stated, scale) | limit for scale in scales]
    if given.is_complete and (given.stored or scales[0].likelihood != "negative_binomial"):
        return scales[0], PLAIN | known[0]
    has_value = ~np.isnan(record.values)
    count = np.count_nonzero(has_value)
    if count < _FEWEST_VALUES:
        raise InputError(f"There are {count} values, and a fit needs {_FEWEST_VALUES}; fix every parameter, or reuse.")
    record = record.part(choose_patches(record.domain, has_value.sum(0), len(has_value), _FITTED_STATES))
    seen = ~np.isnan(scales[0].evidence(record).start)
    rng, size = np.random.default_rng([options.seed, 1]), max(2 * options.fit_width, _SMALLEST_GROUP)
    groups = math.ceil(min(_FITTED_VALUES, _MOST_USES * seen.sum()) / size)
    index = scattered_groups(record.domain, seen, size, groups, rng)

    def started(scale: Scale, parameters: Parameters) -> _Search:
        report(f"transform {scale.transform}" if len(scales) > 1 else "one field")
        return _Search(record, scale, index[:_FIRST_GROUPS], parameters)

    search = _best(list(map(started, scales, known)))
    search.index = index
    search.refit(search.fit.parameters)
    search.extend(given.is_one_field, most_fields, report)
    if record.covariates or not search.latent.evidence.is_exact.all():
        search.refit(search.fit.parameters)
    # The trend comes last: it also absorbs large passing features, which a fit after it would understate.
    # Features that drift slowly past would be taken for a trend too, and then be held still.
    found = search.fit.parameters
    has_pattern = any(found[name] for name in ("cell_means", *TRANSPORT))
    if not (given.is_one_field or has_pattern) and seen.shape[1] >= _TREND_PLACES:
        found |= {"trend": _TREND_DEGREE, "slow_persistence": found["slow_persistence"] ** _FASTER_DECAY}
    return search.scale, found
