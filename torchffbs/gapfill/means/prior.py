"""The prior of the mean's terms: a vague one, or what an earlier fit learned from other times."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.means.kriging import Kriging
from torchffbs.gapfill.model.design import Design
from torchffbs.gapfill.model.learned_mean import LearnedMean, LearnedPlaces
from torchffbs.gapfill.model.mean import MeanBasis, MeanTerms
from torchffbs.gapfill.model.model import Model

_VAGUE = 30.0  # times the data's standard deviation: what a term under a vague prior may add
_LEAST_MAP_VARIANCE = 1e-12  # of the prior's; it keeps a precision finite


@dataclass(frozen=True)
class MeanPrior:
    """What is known of the mean's terms before a record's values are seen.

    Attributes:
        basis: What the terms are multiplied by.
        centre: Their prior mean, as a stack of one.
        root: `(p, r)`: the coefficients' covariance is `root @ root.T`. With `r = 0` they are known.
        alternatives: `(a, r)`: factors on the root's columns, each of which gives a prior. The data choose one.
        map_precision: `(K, n)`: what earlier data add to the precision of each place's own terms.
        wanders: Whether a wandering level is added to the `centre`.
    """

    basis: MeanBasis
    centre: MeanTerms
    root: np.ndarray
    alternatives: np.ndarray
    map_precision: np.ndarray
    wanders: bool

    @classmethod
    def of(cls, record: Record, values: np.ndarray, model: Model, learned: LearnedMean | None) -> "MeanPrior":
        """The prior for a record with these values on the model's scale, after anything that was `learned`."""
        of_steps = record.mean_by_step(values)
        if learned is None:
            prior = _vague_prior(record, of_steps, model)
        else:
            prior = _learned_prior(record, of_steps, model, learned)
        return _with_offsets(prior, record, values, model, is_later=learned is not None) if model.instruments else prior

    @classmethod
    def of_maps_alone(
        cls, basis: MeanBasis, shared: MeanTerms, record: Record, model: Model, learned: LearnedPlaces | None
    ) -> "MeanPrior":
        """The prior for a part of a large record, whose `shared` terms are known."""
        maps, precision = prior_of_maps(basis, record.domain.locations, model, learned)
        root = np.zeros((basis.size, 0))
        return cls(basis, shared._replace(maps=maps), root, np.ones((1, 0)), precision, wanders=False)

    @property
    def knows_the_offsets(self) -> bool:
        """Whether the instruments' offsets, if there are any, are those of the `centre` for certain."""
        return not self.root[self.basis.of_offsets].any()


def _basis(design: Design, record: Record, model: Model) -> MeanBasis:
    return MeanBasis(design, design.in_time(record.clock), model.places.basis(design.form, record.clock))


def _vague_sd(design: Design, record: Record, values: np.ndarray, model: Model) -> np.ndarray:
    """`(p,)`: the standard deviations of the coefficients if nothing has been learned."""
    seen = ~np.isnan(values)
    form = design.form
    vague_sd = _VAGUE * np.sqrt(values[seen].var() + model.main.initial_variance)

    sd = np.full(design.size, vague_sd)
    if form.slope_prior_sd:
        sd[1] = form.slope_prior_sd
    sd[design.of_cycles] = np.repeat([cycle.prior_sd for cycle in form.cycles], 2)
    if form.surface_variance:
        sd[design.of_surface] = form.surface_variance**0.5
    # A covariate that is the same at all values is measured by how it varies elsewhere.
    covariates = [record.covariates[name] for name in design.covariate_centres]
    sd[design.of_covariates] /= [array[seen].std() or array.std() or 1.0 for array in covariates]
    return sd


def _vague_prior(record: Record, values: np.ndarray, model: Model) -> MeanPrior:
    seen = ~np.isnan(values)
    design = Design.centred_on(record, seen, model.mean)
    basis = _basis(design, record, model)
    centre = basis.zeros(values.shape[1], size=1)
    centre.coefficients[0] = values[seen].mean()
    precision = np.zeros(centre.maps.shape[:2])
    root = np.diag(_vague_sd(design, record, values, model))
    return MeanPrior(
        basis,
        centre,
        root,
        alternatives=np.ones((1, design.size)),
        map_precision=precision,
        wanders=bool(model.mean.wander_variance),
    )


def _learned_prior(record: Record, values: np.ndarray, model: Model, learned: LearnedMean) -> MeanPrior:
    """The level that had been reached joins the constant, with all that it may have wandered since.

    What was learned may not hold in another season or region. So the alternatives are that it holds, that the constant
    has changed, and that every coefficient has.
    """
    clock = record.clock
    nearer_end = int(clock.time[0] > learned.period[1])
    time_apart = abs(clock.time[0] - learned.period[nearer_end])
    coefficients = learned.coefficients.copy()
    coefficients[0] += learned.level[nearer_end]
    covariance = learned.covariance.copy()
    covariance[0, 0] += model.mean.wander_variance * max(time_apart / (clock.step or learned.step or time_apart) - 1, 0)

    basis = _basis(replace(learned.design, form=model.mean), record, model)
    maps, precision = prior_of_maps(basis, record.domain.locations, model, learned.places)
    centre = MeanTerms(coefficients[:, None], maps, level=np.zeros((len(clock.time), 1)))
    change_sd = _vague_sd(basis.design, record, values, model)
    change_sd[0] += abs(np.nanmean(values - basis.values(centre, record)[..., 0]))
    size = len(change_sd)
    has_changed = np.array([np.zeros(size), np.arange(size) == 0, np.ones(size)])
    root = np.hstack([_root_of(covariance), np.diag(change_sd)])
    alternatives = np.hstack([np.ones((len(has_changed), size)), has_changed])
    return MeanPrior(
        basis, centre, root, alternatives, map_precision=precision, wanders=bool(model.mean.wander_variance)
    )


def _with_offsets(prior: MeanPrior, record: Record, values: np.ndarray, model: Model, *, is_later: bool) -> MeanPrior:
    """The prior with an offset for each instrument, such that the reference has none.

    Offsets that a fit has estimated are kept for data from other times, and for data that lack a part of the
    reference. Otherwise these may be the very data that they came from, and they are found anew.
    """
    instruments = model.instruments
    has_values = np.zeros(len(instruments), bool)
    has_values[: record.rows_a_step] = ~np.isnan(record.by_step(values)).all(axis=(0, 2))
    keeps_estimates = is_later or not has_values[instruments.shares > 0].all()

    offsets = np.zeros(len(instruments))
    sd = np.full(len(instruments), _VAGUE * np.sqrt(np.nanvar(values) + model.main.initial_variance))
    for number, instrument in enumerate(instruments.each):
        if instrument.offset_error is not None and (keeps_estimates or not has_values[number]):
            offsets[number] = instrument.offset
            sd[number] = instrument.offset_error
    less_the_reference = np.eye(len(instruments)) - instruments.shares
    return replace(
        prior,
        basis=replace(prior.basis, instruments=len(instruments)),
        centre=prior.centre._replace(coefficients=np.vstack([prior.centre.coefficients, offsets[:, None]])),
        root=scipy.linalg.block_diag(prior.root, less_the_reference * sd),
        alternatives=np.pad(prior.alternatives, [(0, 0), (0, len(instruments))], constant_values=1),
    )


def _root_of(covariance: np.ndarray) -> np.ndarray:
    """A root that the units of the coefficients do not affect, of a covariance that rounding may have made singular."""
    sd = np.sqrt(covariance.diagonal()).clip(min=np.finfo(float).tiny ** 0.25)
    variances, directions = np.linalg.eigh(covariance / sd / sd[:, None])
    return sd[:, None] * directions * np.sqrt(variances.clip(min=0))


def prior_of_maps(
    basis: MeanBasis, locations: np.ndarray, model: Model, learned: LearnedPlaces | None
) -> tuple[np.ndarray, np.ndarray]:
    """The maps' `(K, n, 1)` prior mean, and their `(K, n)` further precision. A new place leans on those it knows."""
    maps = np.zeros((basis.of_places.shape[1], len(locations), 1))
    precision = np.zeros(maps.shape[:2])
    if learned is None or not len(maps):
        return maps, precision
    same = learned.find(locations)
    is_known = same >= 0
    maps[:, is_known, 0] = learned.maps[:, same[is_known]]
    precision[:, is_known] = 1 / learned.map_variance[:, same[is_known]].clip(_LEAST_MAP_VARIANCE, 1) - 1
    kriging = Kriging.between(model.places.shape, learned.locations, locations[~is_known])
    maps[:, ~is_known] = kriging.predict(learned.maps[..., None])
    return maps, precision
