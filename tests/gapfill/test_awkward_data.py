"""Outliers, repeats, covariates, and fields that are rough in places."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from gappy_fields import (
    SUM,
    at_stations,
    filled_record,
    gappy_field,
    grid_points,
    model_of,
    on_grid,
    path_covariance,
)

import torchffbs
from torchffbs.errors import DataWarning, InputError
from torchffbs.files.loading.observations import Observations
from torchffbs.files.reading import ReadOptions, open_data
from torchffbs.files.source import Source
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.model.joint_model import JointModel

ONE = SUM | {"slow_variance": 0.0, "lengthscale": 5.0}


@pytest.mark.parametrize("wild", [[850.0], [-1e6, 12.0, 15.0, -9.0]])
@pytest.mark.slow
def test_outliers_are_named_and_change_little(wild):
    clean = gappy_field((7, 7), 15, ONE, missing=0).data
    spoilt = clean.copy()
    for step, value in enumerate(wild):
        spoilt[3 * step + 1, 2, step + 3] = value
    expected = torchffbs.fill(clean, samples=0, fit_width=10)
    with pytest.warns(DataWarning, match=rf"outlier.*: {wild[0]:g} on 2001-01-02 at .*3".replace("+", r"\+")):
        result = torchffbs.fill(spoilt, samples=0, fit_width=10)
    assert (expected.attrs["outliers"], result.attrs["outliers"]) == (0, len(wild))
    assert float(result.v_sd.median()) == pytest.approx(float(expected.v_sd.median()), rel=0.1)
    assert float(np.abs(result.v_mean - expected.v_mean).where(clean == spoilt).max()) < 0.25
    assert "outlier" in result.attrs["comment"]
    kept = torchffbs.fill(spoilt, samples=0, fit_width=10, outlier_limit=0)
    assert kept.attrs["outliers"] == 0 and abs(kept.v_mean[1, 2, 3]) > 20


def test_showers_among_dry_hours_are_no_outliers():
    data = on_grid(np.maximum(gappy_field((9, 9), 15, ONE).measured - 1.1, 0), (9, 9))
    assert (data == 0).mean() > 0.9
    assert torchffbs.fill(data, samples=0, fit_width=10, transform="none").attrs["outliers"] == 0


def test_repeats_at_one_place_set_the_noise(tmp_path):
    """The stations are so far apart, and the field so fleeting, that nothing else could tell it from noise."""
    rng = np.random.default_rng(0)
    table = at_stations(3 * rng.normal(size=(100, 5)), rng.uniform(0, 100, (5, 2))).to_dataframe().reset_index()
    table = pd.concat([table, table[table.station < 2]]).drop(columns="station")
    table.assign(v=table.v + 1.3**0.5 * rng.normal(size=len(table))).to_csv(tmp_path / "data.csv", index=False)
    filled = filled_record(open_data([tmp_path / "data.csv"], ReadOptions()), fit_width=10)
    assert filled.report.noise_in_units[0] == pytest.approx(1.3, rel=0.2)


@pytest.mark.slow
def test_intervals_are_honest_where_it_is_rough_and_where_it_is_calm():
    *_, y, rng = gappy_field((8, 24), 30, ONE, missing=0)
    columns = np.arange(192) % 24
    y, hidden = y * np.interp(columns, [8, 15], [0.4, 2.0]), rng.uniform(size=y.shape) < 0.25
    result = torchffbs.fill(on_grid(np.where(hidden, np.nan, y), (8, 24)), samples=40, fit_width=10)
    inside = (result.v_lower.values.reshape(y.shape) <= y) & (y <= result.v_upper.values.reshape(y.shape))
    for part in (columns < 6, columns > 17):
        assert 0.85 < inside[hidden & part].mean() < 0.97
        ratios = (result.v_samples.std("sample") / result.v_sd).values.reshape(y.shape)
        assert ratios[:, part].mean() == pytest.approx(1, abs=0.06)


def test_coefficients_are_those_of_generalised_least_squares():
    *_, y, rng = gappy_field((5, 6), 1, ONE, missing=0)
    columns = {name: rng.normal(size=y.shape) * scale for name, scale in (("a", 1e3), ("b", 1e-3))}
    y = y + 2e-3 * columns["a"]
    source = Source(on_grid(y, (5, 6)), covariates={name: on_grid(x, (5, 6)) for name, x in columns.items()})
    fit = prepare([Record.from_observations(Observations.from_source(source))], JointModel.of(model_of(ONE))).posterior
    x = np.stack([np.ones(30), *(column[0] for column in columns.values())], 1)
    weighted = np.linalg.solve(path_covariance(grid_points((5, 6)), 1, ONE) + 0.04 * np.eye(30), x)
    covariance = np.linalg.inv(x.T @ weighted)
    coefficients = fit.tables[0].estimate.coefficients
    np.testing.assert_allclose(coefficients[1:, 0], (covariance @ weighted.T @ y[0])[1:], rtol=1e-4)
    np.testing.assert_allclose(fit.covariances[0][1:, 1:], covariance[1:, 1:], rtol=1e-4)


def test_covariates_explain_what_neighbours_cannot():
    *_, x, y, rng = gappy_field((8, 8), 10, ONE, missing=0)
    height, sun, hidden = rng.uniform(0, 900, 64), rng.normal(size=x.shape), rng.uniform(size=x.shape) < 0.3
    effect = 0.8 * sun - 0.006 * height
    data = on_grid(np.where(hidden, np.nan, y + effect), (8, 8))
    known = xr.Dataset({"height": (("y", "x"), height.reshape(8, 8)), "sun": on_grid(sun, (8, 8))})
    result = torchffbs.fill(data, covariates=known, samples=0, fit_width=10)
    assert np.abs((result.attrs["coefficients"] - [-0.006, 0.8]) / result.attrs["coefficient_errors"]).max() < 3
    assert np.sqrt(np.mean((result.v_mean.values.reshape(x.shape) - x - effect)[hidden] ** 2)) < 0.36

    with pytest.raises(InputError, match="height, feet are collinear"):
        torchffbs.fill(data, covariates=known.assign(feet=3.3 * known.height + 1))
