"""Choosing the slope and the cycles of one series, and whether its level wanders, by the series' exact evidence.

The *evidence* of a model is its likelihood with the coefficients integrated out, so a term pays for the width of its
prior. Weather passes for a slope or a cycle unless its own persistence is allowed for, so that is fitted alongside.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize
from scipy.special import expit, logit

from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.means.normal_equations import CoefficientPosterior
from torchffbs.gapfill.means.series import Autoregression, SeriesCovariance, SeriesNoise, StepSeries
from torchffbs.gapfill.model.cycles import Cycle

# The priors' standard deviations, over that of the series.
_SLOPE_PRIOR = 1.0
_CYCLE_PRIOR = 3.0  # a record may show only a part of a cycle
_VAGUE_PRIOR = 30.0
# What a term and a wandering level must add to the log evidence: the prior odds against them.
_TERM_PRICE = 1.5
_WANDER_PRICE = 2.5
_VARIANCE_PRICE = 1.5  # of a further variance: about the logarithm of its range over its error

_MOST_LINES = 8  # periods that are found in the periodogram; so many describe a tide
_PADDING = 4  # frequencies of the periodogram between two that the record can tell apart
_NEAR_FREQUENCIES = 20  # on each side of a line, among those that it can; they show the spectrum beneath it
_FEWEST_PERIODS = 2  # of such a line in the record; what does not recur is no cycle
_BESIDE = 1.5  # periods in the record; waves that differ by fewer are hard to tell apart
_SLOW_TERM = 5  # periods in the record; a term with fewer is much like lasting weather
_FREQUENT = 15  # periods in the record
_COLLINEAR = 1e-5  # a singular value of the columns, over the largest, that counts as zero
_CLEAR_GAIN = 8.0  # of log evidence for each step, beyond which no weather can stand in for a term
_FIRST_PERSISTENCES = (0.6, 0.97)
_LARGEST_PERSISTENCE = 0.999
_VARIANCE_LIMITS = (1e-5, 1e3)  # times the variance about the terms


class TimeTerm(NamedTuple):
    """A `cycle`, or the slope if that is `None`, and its `price`. A term that is asked for has none, and stays."""

    cycle: Cycle | None
    price: float | None = _TERM_PRICE
    is_line: bool = False  # whether its period was found in the periodogram


class NoiseForm(NamedTuple):
    """The processes of a series: those that are `given`, so many free `autoregressions`, and perhaps a free walk."""

    given: tuple[Autoregression, ...]
    autoregressions: int
    wanders: bool

    def first_point(self, steps: int) -> list[float]:
        """Where the search starts: logarithms of variances over that of the series, and log-odds of persistences."""
        point = [math.log(0.3)]
        for persistence in _FIRST_PERSISTENCES[: self.autoregressions]:
            point += [float(logit(persistence)), math.log(0.5)]
        return [*point, math.log(min(10 / steps, 0.3))] if self.wanders else point

    def limits(self, steps: int) -> list[tuple[float, float]]:
        """The limits of each axis of the search."""
        least, most = np.log(_VARIANCE_LIMITS)
        of_persistence = float(logit(_LARGEST_PERSISTENCE))
        limits = [(least, most)] + [(-of_persistence, of_persistence), (least, most)] * self.autoregressions
        return [*limits, (least - math.log(steps), most)] if self.wanders else limits

    def noise(self, point: np.ndarray, variance: float) -> SeriesNoise:
        """The noise at a point of the search, for a series of this `variance`. Any walk comes last."""
        processes = list(self.given)
        for log_odds, log_variance in point[1 : 1 + 2 * self.autoregressions].reshape(-1, 2):
            persistence = float(expit(log_odds))
            processes.append(Autoregression(persistence, variance * math.exp(log_variance) * (1 - persistence**2)))
        if self.wanders:
            processes.append(Autoregression(1.0, variance * math.exp(point[-1])))
        return SeriesNoise(variance * math.exp(point[0]), tuple(processes))

    def price(self, noise: SeriesNoise, steps: int) -> float:
        """What the evidence would lose if the free parameters were integrated out, and the odds against a walk.

        A persistence has a uniform prior, and pays for the narrowness of its estimate. So one near 1 pays most.
        """
        price = _VARIANCE_PRICE * (self.autoregressions + self.wanders) + _WANDER_PRICE * self.wanders
        for process in noise.processes[len(self.given) :][: self.autoregressions]:
            variance = (1 - process.persistence**2) / steps + (2 / steps) ** 2
            price -= min(math.log(2 * math.pi * variance) / 2, 0)
        return price


_PLAINEST = NoiseForm((), autoregressions=1, wanders=False)


class _Regression(NamedTuple):
    """`(T, p)` `columns`, the `(p,)` `prior_sd` of their coefficients, and the `(T,)` `values` to explain."""

    columns: np.ndarray
    prior_sd: np.ndarray
    values: np.ndarray


class SeriesModel(NamedTuple):
    """Some `terms`, the `form` of the noise and its values, and the log `evidence` less all prices."""

    terms: tuple[TimeTerm, ...]
    form: NoiseForm
    noise: SeriesNoise
    evidence: float


@dataclass(frozen=True)
class SeriesSearch:
    """The search for the model of one series.

    Attributes:
        series: Its values, about their mean.
        clock: Their times.
        covariates: `(T, q)`: further columns, which every model has.
        forms: The forms that its noise may take, the plainest first.
    """

    series: StepSeries
    clock: Clock
    covariates: np.ndarray
    forms: Sequence[NoiseForm]

    @property
    def _steps(self) -> np.ndarray:
        return np.flatnonzero(self.series.weights)

    @property
    def _span(self) -> int:
        """The number of steps from the first value to the last."""
        return int(np.ptp(self._steps)) + 1

    def periods_in_span(self, cycle: Cycle) -> float:
        """How often a cycle recurs within the series."""
        return self._span * self.clock.step / cycle.length

    def best_model(self, candidates: Sequence[TimeTerm], *, seeks_lines: bool) -> SeriesModel:
        """Start from all candidates, add the lines of the periodogram, and drop what does not pay its price."""
        model = self.fitted(tuple(candidates), self.forms[:1])
        for _ in range(_MOST_LINES if seeks_lines else 0):
            with_line = self._with_a_line(model)
            if with_line is None:
                break
            model = with_line
        model = self.fitted(self._pruned(model), self.forms)

        # Without a slow term the noise would be another, so that must be fitted again.
        for term in sorted(model.terms, key=lambda term: self._loss_without(term, model)):
            is_slow = term.cycle is None or self.periods_in_span(term.cycle) < _SLOW_TERM
            if is_slow and self._loss_without(term, model) < _CLEAR_GAIN * len(self._steps):
                without = self.fitted(tuple(other for other in model.terms if other != term), self.forms)
                model = max(model, without, key=lambda each: each.evidence)
        return model._replace(terms=self._pruned(model))

    def sizes(self, model: SeriesModel) -> list[float]:
        """For each term, the size of its coefficients plus that of their error."""
        posterior = self._posterior(model.terms, model.noise)
        errors = np.linalg.norm(posterior.root, axis=1)
        return [float(np.linalg.norm(posterior.mean[k]) + errors[k].max()) for k in self._positions(model.terms)]

    def _regression(self, terms: Sequence[TimeTerm]) -> tuple[np.ndarray, np.ndarray]:
        """The `(T, p)` columns and their priors' sds. Those of the terms come first."""
        sd = self.series.values[self._steps].std() or 1.0
        time = self.clock.for_slope - self.clock.for_slope[self._steps].mean()
        columns = []
        priors = []
        for term in terms:
            columns.append(term.cycle.waves(self.clock) if term.cycle else time[:, None])
            priors += [_CYCLE_PRIOR] * 2 if term.cycle else [_SLOPE_PRIOR / time[self._steps].std()]
        priors += [_VAGUE_PRIOR] * (1 + self.covariates.shape[1])
        return np.column_stack([*columns, np.ones(len(time)), self.covariates]), sd * np.array(priors)

    @staticmethod
    def _positions(terms: Sequence[TimeTerm]) -> list[slice]:
        """The columns of each term."""
        ends = np.cumsum([0] + [2 if term.cycle else 1 for term in terms])
        return list(map(slice, ends[:-1], ends[1:]))

    def _posterior(self, terms: Sequence[TimeTerm], noise: SeriesNoise) -> CoefficientPosterior:
        columns, prior_sd = self._regression(terms)
        return SeriesCovariance(noise, self.series.weights).equations(columns, self.series.values).solve(prior_sd)

    def fitted(self, terms: tuple[TimeTerm, ...], forms: Sequence[NoiseForm]) -> SeriesModel:
        """The best noise of any of these forms, once each has paid its price."""
        regression = _Regression(*self._regression(terms), self.series.values)
        count = len(self._steps)
        variance = self._variance_about(regression.columns)

        # A wave that recurs often takes next to nothing of the noise. So the search may take it as known, to save time.
        is_kept = np.ones(len(regression.prior_sd), bool)
        for term, position in zip(terms, self._positions(terms), strict=True):
            is_kept[position] = term.cycle is None or self.periods_in_span(term.cycle) < _FREQUENT
        first_noise = _PLAINEST.noise(np.array(_PLAINEST.first_point(count)), variance)
        of_waves = regression.columns[:, ~is_kept] @ self._posterior(terms, first_noise).mean[~is_kept]
        quick = _Regression(regression.columns[:, is_kept], regression.prior_sd[is_kept], regression.values - of_waves)

        def loss(point: np.ndarray, form: NoiseForm) -> float:
            return -self._log_evidence(quick, form.noise(point, variance)) / count - math.log(variance) / 2

        models = []
        for form in forms:
            options = {"ftol": 0.01 / count, "eps": 1e-4, "maxiter": 40}
            start = form.first_point(count)
            best = scipy.optimize.minimize(loss, start, args=(form,), bounds=form.limits(count), options=options)
            noise = form.noise(best.x, variance)
            price = form.price(noise, count) + sum(term.price or 0 for term in terms)
            models.append(SeriesModel(terms, form, noise, evidence=self._log_evidence(regression, noise) - price))
        return max(models, key=lambda model: model.evidence)

    def _log_evidence(self, regression: _Regression, noise: SeriesNoise) -> float:
        covariance = SeriesCovariance(noise, self.series.weights)
        posterior = covariance.equations(regression.columns, regression.values).solve(regression.prior_sd)
        return posterior.log_evidence - covariance.log_determinant / 2

    def _variance_about(self, columns: np.ndarray) -> float:
        """The variance that least squares leave, or that of the series if they have no freedom left."""
        values = self.series.values[self._steps]
        coefficients, _, rank, _ = np.linalg.lstsq(columns[self._steps], values, rcond=_COLLINEAR)
        if len(values) <= rank:
            return float(values.var()) or 1.0
        left = np.sum((values - columns[self._steps] @ coefficients) ** 2) / (len(values) - rank)
        return float(max(left, _COLLINEAR**2 * values.var())) or 1.0

    def _losses(self, terms: Sequence[TimeTerm], noise: SeriesNoise) -> list[float]:
        """For each term, the evidence that dropping it would lose beyond its price, if the noise stayed as it is."""
        columns, prior_sd = self._regression(terms)
        equations = SeriesCovariance(noise, self.series.weights).equations(columns, self.series.values)
        with_all = equations.solve(prior_sd).log_evidence
        losses = []
        for term, position in zip(terms, self._positions(terms), strict=True):
            without = prior_sd.copy()
            without[position] = 0
            loss = with_all - equations.solve(without).log_evidence
            losses.append(math.inf if term.price is None else loss - term.price)
        return losses

    def _loss_without(self, term: TimeTerm, model: SeriesModel) -> float:
        return self._losses(model.terms, model.noise)[model.terms.index(term)]

    def _pruned(self, model: SeriesModel) -> tuple[TimeTerm, ...]:
        """The terms that are left once the least useful has been dropped, again and again."""
        terms = list(model.terms)
        while terms and min(losses := self._losses(terms, model.noise)) < 0:
            del terms[losses.index(min(losses))]
        return tuple(terms)

    def _with_a_line(self, model: SeriesModel) -> SeriesModel | None:
        """The model with the period that stands out most in the periodogram of what it leaves, if that pays."""
        price = _TERM_PRICE + math.log(self._span)  # it is the best of about so many frequencies
        frequency, height = self._highest_line(model)
        if height < price:
            return None
        unit = "" if self.clock.kind == "numbers" else "d"
        found = Cycle(self.clock.step / frequency, unit)

        def is_beside_it(term: TimeTerm) -> bool:
            if term.cycle is None or term.price is None or self.periods_in_span(term.cycle) < _FEWEST_PERIODS:
                return False
            return abs(self.periods_in_span(term.cycle) - self.periods_in_span(found)) < _BESIDE

        # A wave of nearly the right period leaves a line beside it. The true one then replaces it.
        others = tuple(term for term in model.terms if not is_beside_it(term))
        starts = [(model.terms, found)] + [(others, term.cycle) for term in model.terms if is_beside_it(term)]
        trials = [model]
        for terms, cycle in starts:
            with_line = self._sharpened((*terms, TimeTerm(cycle, price, is_line=True)), model.noise)
            trial = self.fitted(with_line, self.forms[:1])
            trials.append(trial._replace(terms=self._sharpened(trial.terms, trial.noise)))
        best = max(trials, key=lambda trial: trial.evidence)
        return None if best is model else best

    def _highest_line(self, model: SeriesModel) -> tuple[float, float]:
        """Its frequency, in cycles a step, and its height over the spectrum beneath it."""
        columns, _ = self._regression(model.terms)
        left = self.series.values - columns @ self._posterior(model.terms, model.noise).mean
        weighted = SeriesCovariance(model.noise, self.series.weights).solve(left)[self._steps[0] : self._steps[-1] + 1]
        least = _FEWEST_PERIODS * _PADDING
        frequencies = scipy.fft.rfftfreq(_PADDING * self._span)[least:]
        if not len(frequencies):
            return 0.0, 0.0
        power = np.abs(scipy.fft.rfft(weighted, _PADDING * self._span)[least:]) ** 2
        heights = power * model.noise.spectrum(frequencies) / len(self._steps)  # of mean one, if the noise is right
        peak = int(heights.argmax())
        reach = _PADDING * _NEAR_FREQUENCIES
        beneath = np.median(heights[max(0, peak - reach) : peak + reach]) / math.log(2)
        return float(frequencies[peak]), float(heights[peak] / max(beneath, 1))

    def _sharpened(self, terms: tuple[TimeTerm, ...], noise: SeriesNoise) -> tuple[TimeTerm, ...]:
        """The terms with each line, the newest first, moved to the best frequency near its own."""
        for number in reversed(range(len(terms))):
            if terms[number].is_line:
                terms = self._with_line_moved(terms, number, noise)
        return terms

    def _with_line_moved(self, terms: tuple[TimeTerm, ...], number: int, noise: SeriesNoise) -> tuple[TimeTerm, ...]:
        cycle = terms[number].cycle
        assert cycle is not None
        now = self.periods_in_span(cycle)
        unit = cycle.unit and "d"

        def shifted(shift: float) -> tuple[TimeTerm, ...]:
            moved = terms[number]._replace(cycle=Cycle(float(cycle.length * now / (now + shift)), unit))
            return (*terms[:number], moved, *terms[number + 1 :])

        def loss(shift: float) -> float:
            return -self._posterior(shifted(shift), noise).log_evidence

        bounds = np.clip([now - 0.5, now + 0.5], _FEWEST_PERIODS - 0.5, self._span / 2) - now
        return shifted(scipy.optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-4}).x)
