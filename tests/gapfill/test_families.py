"""Transforms, bounds and counts."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from gappy_fields import (
    SUM,
    filled_record,
    gappy_field,
    grid_points,
    model_of,
    on_grid,
    path_covariance,
    record_of,
    working_data,
)
from scipy import special, stats

import torchffbs
from torchffbs.errors import InputError
from torchffbs.files.reading import ReadOptions, open_data
from torchffbs.gapfill.fitting.groups import Groups
from torchffbs.gapfill.fitting.scoring import LEVELS, score
from torchffbs.gapfill.model.counts import Counts
from torchffbs.gapfill.model.family import Prediction
from torchffbs.gapfill.model.transforms import Transform

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

DATA = Path(__file__).parents[3] / "shared" / "data"
SHAPE, ONE = (9, 9), SUM | {"slow_variance": 0.0, "lengthscale": 5.0}
LAWS = {
    "poisson": (0.0, lambda x, size: stats.poisson(size * np.exp(x))),
    "negative_binomial": (2.5, lambda x, size: stats.nbinom(2.5, 2.5 / (2.5 + size * np.exp(x)))),
    "binomial": (0.0, lambda x, size: stats.binom(size, special.expit(x))),
}


def posterior_by_quadrature(likelihood, mean, variance):
    x = mean + variance**0.5 * np.linspace(-9, 9, 200_001)
    mass = likelihood(x) * stats.norm(mean, variance**0.5).pdf(x) * (x[1] - x[0])
    centre = np.average(x, weights=mass)
    return np.log(mass.sum()), centre, np.average((x - centre) ** 2, weights=mass)


@pytest.mark.parametrize(("limit", "side"), [(0.0, -1), (3.0, 1), (-4.0, 1)])
def test_a_censored_value_cuts_off_its_prior(limit, side):
    found = Transform().tilted(*np.array([[limit], [side], [0.5], [1.3]]))
    expected = posterior_by_quadrature(lambda x: side * (x - limit) >= 0, 0.5, 1.3)
    np.testing.assert_allclose(np.ravel(found), expected, atol=1e-3)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(("count", "size"), [(0, 1), (0, 500), (3, 3), (40, 50), (100_000, 300_000)])
def test_a_count_tilts_its_prior_as_quadrature_says(name, count, size):
    (dispersion, law), logs = LAWS[name], []
    for mean, variance in ((0.5, 0.3), (-1.0, 2.0)):
        found = Counts(name, dispersion=dispersion).tilted(*np.array([[count], [size], [mean], [variance]]))
        expected = posterior_by_quadrature(lambda x: law(x, size).pmf(count), mean, variance)
        assert found[1].item() == pytest.approx(expected[1], abs=0.02 * expected[2] ** 0.5)
        assert found[2].item() == pytest.approx(expected[2], rel=0.03)
        logs.append(found[0].item() - expected[0])
    assert logs[0] == pytest.approx(logs[1], abs=0.01)  # they differ by a constant


@pytest.mark.parametrize("name", LAWS)
def test_the_quantiles_and_moments_of_counts_are_those_of_simulated_ones(name):
    (dispersion, law), rng = LAWS[name], np.random.default_rng(0)
    mean, variance, size = np.array([-3, 0.2, 1.0, 0.0]), np.array([1, 0.5, 0.1, 0.04]), np.array([5, 30, 1, 4000])
    prediction, x = Prediction(mean, variance, np.zeros(1), size), rng.normal(mean, variance**0.5, (200_000, 4))
    counts = law(x, size).rvs(random_state=rng)
    for level in (0.05, 0.5, 0.95):
        found = Counts(name, dispersion=dispersion).quantile(prediction, level)
        np.testing.assert_allclose(found, np.quantile(counts, level, 0, method="inverted_cdf"), rtol=0.06)
    expected = size * (special.expit(x) if name == "binomial" else np.exp(x))
    np.testing.assert_allclose(Counts(name).moments(prediction), (expected.mean(0), expected.std(0)), rtol=0.03)


def test_the_cover_of_true_predictions_is_as_promised_though_half_are_zeros():
    mean, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    prediction = Prediction(mean, np.ones(1), np.zeros(1), np.ones(1))
    scored = score(Transform("sqrt", 0.0), prediction, np.maximum(mean + noise, 0) ** 2)
    np.testing.assert_allclose(scored.cover, LEVELS, atol=0.012)
    assert scored.scores["coverage_90"] > 0.92


@pytest.mark.slow
def test_sites_give_the_posterior_of_censored_values():
    """Against rejection sampling, on few enough values to be one group."""
    y, rng = np.array([[0.0, 0.0, 0.2, 0.0, 0.3, 0.0]]), np.random.default_rng(0)
    model = model_of(ONE, Transform("none", 0.0))
    data = working_data(record_of(on_grid(y, (2, 3))), model)
    prior, mean, wet = path_covariance(grid_points((2, 3)), 1, ONE) + 0.04 * np.eye(6), data.mean.values[0], y[0] > 0
    gain = np.linalg.solve(prior[np.ix_(wet, wet)], prior[wet]).T
    draws = rng.multivariate_normal(mean + gain @ (y[0] - mean)[wet], prior - gain @ prior[wet], 2_000_000)
    draws = draws[(draws[:, ~wet] <= 0).all(1)]
    assert len(draws) > 20_000
    groups = Groups.gather(data, np.arange(6)[None])
    groups.propagate(groups.covariance(model), model.family, 30)
    for sites, error in ((groups.sites, 0.006), (data.sites, 0.03)):  # the job stops before they have converged
        gain = prior @ np.linalg.inv(prior + np.diag(sites.variance[0]))
        np.testing.assert_allclose(mean + gain @ (sites.value[0] - mean), draws.mean(0), atol=error)
        np.testing.assert_allclose((prior - gain @ prior).diagonal(), draws.var(0), atol=error)


@pytest.mark.parametrize(
    ("transform", "inverse", "upper"),
    [
        ("log", lambda z: np.exp(2 * z), np.inf),
        ("sqrt", lambda z: np.maximum(z, 0) ** 2, np.inf),
        ("logit", lambda z: special.expit(4 * z), 1),
        ("none", lambda z: np.clip(0.5 + z, 0, 1), 1),
    ],
)
@pytest.mark.slow
def test_the_true_transform_is_chosen_and_nothing_leaves_the_bounds(transform, inverse, upper):
    *_, x, z, rng = gappy_field(SHAPE, 12, ONE, missing=0)
    hidden, values = rng.uniform(size=x.shape) < 0.25, inverse(z)
    result = torchffbs.fill(on_grid(np.where(hidden, np.nan, values), SHAPE), samples=200, fit_width=10)
    assert result.attrs["transform"] == transform
    assert all(array.min() >= 0 and array.max() <= upper for array in result.values())
    lower, median, top = (result[f"v_{name}"].values.reshape(x.shape)[hidden] for name in ("lower", "median", "upper"))
    assert np.mean(values[hidden] < lower) < 0.09 and 0.005 < np.mean(values[hidden] > top) < 0.09
    assert (lower <= median).all() and (median <= top).all()
    assert float(result.v_samples.mean()) == pytest.approx(float(result.v_mean.mean()), rel=0.02)
    assert float(result.v_samples.std("sample").mean()) == pytest.approx(float(result.v_sd.mean()), rel=0.06)
    # So few values fix the noise only roughly. Without a transform, it is as before the bounds cut it off.
    on_scale = 0.04 * {"log": 4, "logit": 16}.get(transform, 1)
    in_units = 0.04 if transform == "none" else np.mean((values - inverse(x)) ** 2)
    assert 0.5 < result.model_noise_variance / on_scale < 2
    assert result.noise_variance / result.model_noise_variance == pytest.approx(in_units / on_scale, rel=0.35)


def test_values_below_a_detection_limit_are_censored(tmp_path):
    """Half the limit would be far too high here."""
    *_, x, z, _ = gappy_field(SHAPE, 12, ONE, missing=0)
    table = on_grid(np.exp(3 * z), SHAPE).to_dataframe().reset_index()
    table.assign(v=table.v.astype(str).where(table.v > 1, "<1")).to_csv(tmp_path / "data.csv", index=False)
    filled = filled_record(open_data([tmp_path / "data.csv"], ReadOptions()), transform="log", fit_width=10)
    medians = filled.results[0].arrays["median"][filled.whole.observations[0].below > 0]
    assert medians.max() < 1.3 and np.log(medians).mean() == pytest.approx(3 * x[z <= 0].mean(), abs=0.4)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.slow
def test_counts_give_their_rates_with_honest_intervals(name, tmp_path):
    *_, x, _, rng = gappy_field(SHAPE, 20, ONE, missing=0)
    size = rng.integers(1, 12, x.shape[1])
    law, hidden = LAWS[name][1](x, size), rng.uniform(size=x.shape) < 0.2
    data = on_grid(np.where(hidden, np.nan, law.rvs(random_state=rng)), SHAPE)
    data = data.assign_coords(people=(("y", "x"), size.reshape(SHAPE)))
    result = torchffbs.fill(data, likelihood=name, exposure="people", samples=2, fit_width=10)
    errors = (result.v_mean.values.reshape(x.shape) - law.mean()) / result.v_sd.values.reshape(x.shape)
    assert 0.85 < np.mean(np.abs(errors) < 1.645) < 0.97
    assert result.attrs["dispersion"] == pytest.approx(LAWS[name][0], rel=0.25)
    assert result.attrs["noise_variance"] == pytest.approx(law.var().mean(), rel=0.1)
    assert (result.v_upper % 1 == 0).all() and (result.v_samples >= 0).all()
    result.to_netcdf(tmp_path / "earlier.nc")
    again = torchffbs.fill(data, exposure=data.people, samples=2, reuse=tmp_path / "earlier.nc")
    xr.testing.assert_allclose(again, result)
    with pytest.raises(InputError, match=f"fitted with likelihood={name}"):
        other = "poisson" if name != "poisson" else "binomial"
        torchffbs.fill(data, likelihood=other, reuse=tmp_path / "earlier.nc")


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (2.5, {"likelihood": "poisson"}, "2.5 of 2001-01-02 at .* is not a count"),
        (-1, {"likelihood": "negative_binomial"}, "is not a count"),
        (2, {"likelihood": "binomial"}, "more than its trials; .* exposure="),
        (-1, {"transform": "log"}, "needs values that are not negative"),
        (200, {"transform": "logit"}, "needs values from 0 to 100"),
        (1, {"transform": "cube"}, "must be one of auto, none"),
        (1, {"likelihood": "poisson", "transform": "sqrt"}, "leave out transform="),
        (1, {"exposure": xr.DataArray(np.ones(4), {"x": range(4)})}, "exposure= is for counts"),
        (1, {"exposure": [1, 2], "likelihood": "poisson"}, "exposure is a list"),
    ],
)
def test_values_that_a_family_cannot_take_are_refused(value, options, message):
    data = on_grid(np.arange(36.0).reshape(3, 12) % 2, (3, 4))
    data[1, 2, 3] = value
    with pytest.raises(InputError, match=message):
        torchffbs.fill(data, **options)


@pytest.mark.skipif(not DATA.is_dir(), reason="the real files are not here")
@pytest.mark.slow
def test_chlorophyll_gets_a_logarithm():
    result = torchffbs.fill(xr.load_dataset(DATA / "modis_chl.nc").chlor_a, "observed", holdout=0.1, fit_width=15)
    assert result.attrs["transform"] == "log" and result.chlor_a_samples.min() > 0
    assert result.attrs["holdout_crps"] < 0.75 * 0.14  # a Gaussian model of the values themselves has 0.14
