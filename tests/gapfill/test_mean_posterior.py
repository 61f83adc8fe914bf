"""With every variance given, the mean's terms and the fields have the posterior of one joint Gaussian."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from gappy_fields import correlation, model_of, path_covariance, record_of, working_data
from scipy import stats
from station_records import WEATHER, rms, stations

from torchffbs.gapfill.data.domain import OwnVariances
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.means import kriging, place_maps
from torchffbs.gapfill.means.mean_posterior import ErrorRequest
from torchffbs.gapfill.means.series import Autoregression, SeriesCovariance, SeriesNoise
from torchffbs.gapfill.model.cycles import Cycle
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.mean_form import MeanForm
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.posterior import condition
from torchffbs.gapfill.settings import Settings

STATIONS, STEPS, DRAWS = 14, 30, 400
PLACES = {"cell_means": 1, "place_variance": 4.0, "place_cycle_variance": 0.5, "place_lengthscale": 40.0}
FORM = MeanForm(slope_prior_sd=50.0, cycles=(Cycle(7.0, "d", prior_sd=3.0, own_share=1.0),), clock_kind="dates")


def places_covariance(record):
    """`(T n, T n)`: that of each station's own constant and weekly wave."""
    in_time = 4.0 + 0.5 * np.cos(2 * np.pi * np.subtract.outer(record.days, record.days) / 7)
    return np.kron(in_time, 0.7 * correlation(record.points, 40.0, 1.5) + 0.3 * np.eye(STATIONS))


@pytest.mark.parametrize("wander", [0.0, 0.2])
@pytest.mark.parametrize("iterates", [False, True])
def test_the_mean_the_sd_and_the_draws_are_those_of_the_joint_gaussian(monkeypatch, iterates, wander):
    """One station is never seen, one starts late, all are down for a while, and the last steps are a forecast."""
    if iterates:
        monkeypatch.setattr(place_maps, "_MOST_FACTORED", 0)
        monkeypatch.setattr(place_maps._IteratedMaps, "most_draws", DRAWS)
        monkeypatch.setattr(kriging, "MOST_FOR_ALL", 0)
        monkeypatch.setattr(kriging, "NEIGHBOURS", STATIONS - 1)
    made = stations(STATIONS, STEPS)
    height = made.rng.normal(size=STATIONS) + 0.3 * made.rng.normal(size=(STEPS, STATIONS))
    y = made.measured(2 + made.offsets(2) + made.wave(7) - height).values
    y[:, 0] = y[:22, 1] = y[10:14] = y[25:] = np.nan
    own = OwnVariances(scale=made.rng.uniform(0.7, 1.5, STATIONS), noise=made.rng.uniform(0.5, 3, STATIONS))
    record = record_of(made.array(y))  # whose stations are in an order of its own
    order = [np.flatnonzero((made.points == point).all(axis=1))[0] for point in record.domain.locations]
    made, y, height = made._replace(points=made.points[order]), y[:, order], height[:, order]
    record = replace(record, domain=replace(record.domain, own=own), covariates={"height": height})
    model = replace(model_of(WEATHER), mean=FORM).with_parameters(
        PLACES | {"place_nugget": 0.3, "wander_variance": wander}
    )

    seen = ~np.isnan(y.ravel())
    years = np.repeat(made.days / 365, STATIONS)
    waves = [np.repeat(made.wave(7, phase)[:, 0], STATIONS) for phase in (0, np.pi / 2)]
    columns = np.stack([2e2 + 0 * years, 50 * years, 3 * waves[0], 3 * waves[1], 1e2 * height.ravel()], axis=1)
    walk = wander * np.kron(np.minimum.outer(*[np.arange(1, STEPS + 1)] * 2), np.ones((STATIONS, STATIONS)))
    of_mean = columns @ columns.T + places_covariance(made) + walk
    scales = np.tile(own.scale, STEPS)
    prior = of_mean + path_covariance(made.points, STEPS, WEATHER) * np.outer(scales, scales)
    inverse = np.linalg.inv((prior + np.diag(0.09 * np.tile(own.noise, STEPS)))[np.ix_(seen, seen)])
    mean = prior[:, seen] @ inverse @ y.ravel()[seen]
    covariance = prior - prior[:, seen] @ inverse @ prior[seen]
    sd = np.sqrt(covariance.diagonal())

    prepared = prepare([record], JointModel.of(model))
    posterior = condition(prepared.with_errors(ErrorRequest(DRAWS, DRAWS, seed=0)), JointModel.of(model), Settings())
    generator = torch.Generator().manual_seed(0)
    assert np.abs((posterior.means[0].ravel() - mean) / sd).max() < (0.1 if iterates else 0.01)
    np.testing.assert_allclose(
        prepared.data[0].mean.values.ravel(), of_mean[:, seen] @ inverse @ y.ravel()[seen], atol=0.1
    )
    assert rms(np.sqrt(posterior.variances(1000, generator)[0].of_field).ravel() / sd - 1) < 0.04

    of_height = 1e2 * columns[seen, -1]
    assert prepared.posterior.tables[0].estimate.coefficients[-1, 0] == pytest.approx(
        of_height @ inverse @ y.ravel()[seen], abs=3e-3
    )
    assert prepared.posterior.covariances[0][-1, -1] == pytest.approx(1e4 - of_height @ inverse @ of_height, rel=0.02)

    # Whitening shows a fault of the draws at fine scales, and the largest components one at coarse scales.
    errors = np.concatenate([own for (own,) in posterior.sample_errors(DRAWS, generator)]).reshape(DRAWS, -1)
    variances, directions = np.linalg.eigh(covariance)
    is_real = variances > 1e-4  # the vague priors leave the dense solution so much rounding
    white = errors @ directions[:, is_real] / np.sqrt(variances[is_real])
    assert white.var() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(white[:, -5:].std(axis=0), 1, atol=0.15)


def test_iterating_agrees_with_factoring_for_a_wave_of_two_steps(monkeypatch):
    """Its sine is zero at every step, but for rounding."""
    made = stations(STATIONS, STEPS)
    record = record_of(made.measured(made.offsets(2) + made.offsets(1) * made.wave(2)))
    form = replace(FORM, cycles=(Cycle(2.0, "d", prior_sd=3.0, own_share=1.0),))
    model = replace(model_of(WEATHER), mean=form).with_parameters(PLACES | {"place_nugget": 0.3})
    factored = working_data(record, model).mean.values
    monkeypatch.setattr(place_maps, "_MOST_FACTORED", 0)
    np.testing.assert_allclose(working_data(record, model).mean.values, factored, atol=0.03)


def test_the_groups_give_the_places_terms_their_covariance():
    made = stations(STATIONS, 9)
    record = record_of(made.measured(0))
    made = made._replace(points=record.domain.locations)
    model = replace(model_of(WEATHER), mean=FORM).with_parameters(PLACES | {"place_nugget": 0.3})
    where = np.divmod(np.arange(9 * STATIONS)[None], STATIONS)
    of_fields = path_covariance(made.points, 9, WEATHER)
    with_terms = ValuePairs.between(record.domain, *where, own_waves=model.mean.own_waves(record.clock))
    np.testing.assert_allclose(model.covariance(with_terms)[0], of_fields + places_covariance(made), atol=1e-9)
    np.testing.assert_allclose(model.covariance(ValuePairs.between(record.domain, *where))[0], of_fields, atol=1e-12)


def test_a_series_has_the_dense_evidence():
    rng, steps = np.random.default_rng(0), np.arange(40)
    weights = np.where(rng.uniform(size=40) < 0.3, 0, rng.uniform(0.2, 1, 40))
    columns, values, seen = rng.normal(size=(40, 3)), rng.normal(size=40), weights > 0
    covariance = SeriesCovariance(SeriesNoise(0.5, (Autoregression(0.8, 0.36), Autoregression(1.0, 0.1))), weights)
    prior_sd = np.array([2.0, 0.0, 0.3])
    evidence = covariance.equations(columns, values).solve(prior_sd).log_evidence - covariance.log_determinant / 2

    dense = 0.8 ** np.abs(np.subtract.outer(steps, steps)) + 0.1 * (1 + np.minimum.outer(steps, steps))
    dense = (dense + columns * prior_sd**2 @ columns.T)[np.ix_(seen, seen)] + np.diag(0.5 / weights[seen])
    expected = stats.multivariate_normal(cov=dense).logpdf(values[seen]) + seen.sum() * np.log(2 * np.pi) / 2
    assert evidence == pytest.approx(expected)
