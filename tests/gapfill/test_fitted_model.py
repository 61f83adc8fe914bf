"""The model that users hold: it fills as `fill` does, and can be printed, kept, and taken into the library."""

import dataclasses
import pickle
import re

import numpy as np
import pytest
import torch
import xarray as xr
from gappy_fields import SUM, gappy_field

import torchffbs
from torchffbs import InputError, gapfill
from torchffbs.errors import DataWarning
from torchffbs.gapfill.model.fixable import FIXABLE

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

TWO_FIELDS = SUM | {"lengthscale": 3.0, "persistence": 0.0, "slow_lengthscale": 3.0}
FIXED = {name: SUM[name] for name in FIXABLE}
SEA = gappy_field((6, 7), 10, SUM | {"slow_variance": 0.0}).data
SEA = SEA.assign_coords(height=np.sin(SEA.x * SEA.y), people=5 + SEA.x)


@pytest.fixture(scope="module")
def two_fields():
    data = gappy_field((10, 10), 30, TWO_FIELDS).data.assign_attrs(units="degC")
    return data, gapfill.fit(data, fit_width=10)


def counts():
    drawn = np.random.default_rng(0).negative_binomial(3, 3 / (3 + np.exp(SEA.fillna(0)) * SEA.people))
    return SEA.copy(data=drawn).where(SEA.notnull())


def with_a_spike_and_a_code():
    data = SEA.copy()
    data[3, 2, 2] = 60
    return data.fillna(-7)


# The data, the keys that only the fit is given, and those that both steps are.
CASES = {
    "plain": (lambda: SEA, {}, {}),
    "all fixed": (lambda: SEA, {"fixed": FIXED}, {}),
    "a logarithm": (lambda: np.exp(SEA), {"transform": "log"}, {"seed": 3}),
    "zeros": (lambda: SEA.clip(min=0) ** 2, {}, {"tolerance": None, "width": 9}),
    "counts": (counts, {"likelihood": "negative_binomial", "exposure": "people"}, {}),
    "a coordinate as covariate": (lambda: SEA + SEA.height, {"covariates": "height"}, {}),
    "an array as covariate": (lambda: SEA, {}, {"covariates": {"a+b": SEA.fillna(0).roll(time=1), "c": SEA.height}}),
    "stated errors and a fixed noise": (lambda: SEA, {"fixed": FIXED}, {"error_sd": xr.full_like(SEA, 0.5)}),
    "stated errors": (lambda: SEA, {}, {"error_sd": 0.1 + SEA.x / 50}),
    "keys of reading": (with_a_spike_and_a_code, {"missing": -7, "time_step": "2d"}, {"mask": SEA.x > 0}),
    "tiles": (lambda: SEA, {}, {"tile": 4, "window": 6}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_fitting_and_then_filling_is_fill_also_after_saving(case, tmp_path):
    make, of_fit, of_both = CASES[case]
    data = make().rename("v")
    expected = torchffbs.fill(data, samples=2, fit_width=8, **of_fit, **of_both)
    model = gapfill.fit(data, fit_width=8, **of_fit, **of_both)
    model.save(tmp_path / "model.nc")
    loaded = gapfill.load(tmp_path / "model.nc")
    for each in (model, loaded):
        xr.testing.assert_identical(each.fill(data, samples=2, **of_both), expected)
    assert loaded == model == pickle.loads(pickle.dumps(model))


@pytest.mark.slow
def test_a_model_is_a_value(two_fields):
    _, model = two_fields
    assert len(pickle.dumps(model)) < 5000
    model.parameters["lengthscale"] = 0
    assert model.parameters["lengthscale"] > 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.parameters = {}


@pytest.mark.slow
def test_the_table_has_every_part_with_its_standard_error_and_units(two_fields):
    _, model = two_fields
    title, header, *lines = str(model).splitlines()
    assert title == "Model of v (degC) with transform=none, in steps of 1 day"
    assert re.split(r"  +", header.strip()) == ["Part", "Parameter", "Estimate", "Standard error", "Units"]
    rows = {cells[1]: cells for cells in (re.split(r"  +", line.strip()) for line in lines)}
    assert list(rows) == list(model.parameters)
    assert rows["smoothness"] == ["main field", "smoothness", "0.5"]
    for name, part, units in (
        ("slow_lengthscale", "slow field", "km"),
        ("innovation_variance", "main field", "degC^2"),
    ):
        assert (rows[name][0], rows[name][4]) == (part, units)
        assert float(rows[name][2]) == pytest.approx(model.parameters[name], rel=0.005)
        assert float(rows[name][3]) == pytest.approx(model.standard_errors[name], rel=0.05)


def test_a_model_fills_other_places_and_times_as_reuse_does(two_fields, tmp_path):
    _, model = two_fields
    other = gappy_field((5, 8), 4, TWO_FIELDS, seed=1).data
    model.save(tmp_path / "model.nc")
    keys = {"samples": 1, "forecast": 2, "at": np.array([[0.5, 0.5]]), "holdout": 0.1}
    result = model.fill(other, **keys)
    xr.testing.assert_equal(result, torchffbs.fill(other, reuse=tmp_path / "model.nc", **keys))
    assert result.attrs["slow_variance"] == model.parameters["slow_variance"] > 0


@pytest.mark.parametrize("of_fit", [{}, {"error_sd": xr.full_like(SEA, 0.2)}])
@pytest.mark.parametrize("transform", ["none", "log"])
def test_errors_that_other_data_state_are_taken_as_they_are(transform, of_fit):
    data = np.exp(SEA)
    model = gapfill.fit(data, transform=transform, fixed={"smoothness": 0.5}, fit_width=8, **of_fit)
    problem = model.state_space(3 * data, error_sd=xr.full_like(SEA, 0.6))
    slope = 1 / (3 * data.values.reshape(10, -1)) if transform == "log" else np.ones((10, 42))
    seen = ~problem.y.isnan().numpy()
    np.testing.assert_allclose(problem.model.noise_variance[seen], (0.6 * slope[seen]) ** 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign_attrs(units="ug"), "fitted to data in mg, and these are in ug"),
        (lambda data: data.where(data.x > 0, 0), "transform gets an offset"),
        (lambda data: data.where((data.x + data.y > 0) | (data.time > data.time[0]), 1e9), r"outlier.*1e\+09"),
    ],
)
def test_what_does_not_suit_the_model_is_told(change, message):
    data = np.exp(SEA).assign_attrs(units="mg")
    model = gapfill.fit(data, transform="log", fixed=FIXED, outlier_limit=8)
    for use in (model.fill, model.state_space):
        with pytest.warns(DataWarning, match=message):
            use(change(data))


def test_a_saved_model_is_not_reused_at_another_step(two_fields, tmp_path):
    data, model = two_fields
    model.save(tmp_path / "model.nc")
    with pytest.raises(InputError, match="steps of 1 day, and these data have steps of 3 days"):
        torchffbs.fill(data[::3], reuse=tmp_path / "model.nc")


def test_the_library_gives_the_gap_fillers_mean(two_fields):
    data, model = two_fields
    data = data.isel(y=slice(None, None, -1)).transpose("x", "time", "y")
    keys = {"mask": data.x + data.y > 2, "forecast": 1}
    expected = model.fill(data, samples=0, tolerance=1e-8, width=30, **keys).v_mean
    problem = model.state_space(data, **keys)
    posterior = torchffbs.hvs(problem.model, problem.y, tolerance=1e-8)
    assert problem.model.fields == 2
    xr.testing.assert_allclose(problem.to_array(posterior), expected, atol=1e-6)
    assert problem.to_array(posterior).attrs == expected.attrs
    draws = problem.to_array(posterior.sample(2, generator=torch.Generator().manual_seed(0)))
    assert draws.dims == ("sample", "x", "time", "y") and 0.05 < float((draws - expected).std()) < 1


def test_under_a_transform_the_library_is_on_the_models_scale():
    data = np.exp(SEA).assign_attrs(units="mg")
    model = gapfill.fit(data, transform="log", fixed=FIXED)
    problem = model.state_space(data)
    mean = problem.to_array(torchffbs.hvs(problem.model, problem.y, tolerance=1e-9))
    np.testing.assert_allclose(np.exp(mean), model.fill(data, samples=0).v_median, rtol=1e-6)
    assert "units" not in mean.attrs and mean.long_name.endswith("on the log scale")


def test_a_problem_takes_gibbs_and_gradients(two_fields):
    data, model = two_fields
    problem = model.state_space(data[:4])
    chains = torchffbs.gibbs(problem.model, problem.y, num_sweeps=2, generator=torch.Generator().manual_seed(0))
    assert float((problem.to_array(chains.path[0]) - data[:4]).std()) < 0.5

    def log_likelihood(factor):
        noise = factor * torch.as_tensor(problem.model.noise_variance)
        return torchffbs.log_likelihood(dataclasses.replace(problem.model, noise_variance=noise), problem.y)

    assert torch.autograd.gradcheck(log_likelihood, torch.tensor(2.0, dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: gapfill.fit(SEA, samples=3), "takes no samples; pass it to the model's fill"),
        (lambda model: gapfill.fit(SEA, widht=3), "no key 'widht'; it takes .*width"),
        (lambda model: gapfill.fit(SEA, error_sd=0.1), "error_sd is a float"),
        (lambda model: gapfill.fit(SEA, fixed=["smoothness"]), "fixed is a list"),
        (lambda model: gapfill.fit(SEA.values), "pass an xarray.DataArray, or a Dataset"),
        (lambda model: model.fill(SEA.values), "pass an xarray.DataArray, or a Dataset"),
        (lambda model: model.fill(SEA, transform="log"), "pass it to gapfill.fit"),
        (lambda model: model.state_space(SEA, at="grid"), "state_space takes no at"),
        (lambda model: model.fill(SEA[::2]), "steps of 1 day, and these data have steps of 2 days; .*time_step="),
        (lambda model: model.fill(SEA.rename(x="lon", y="lat").drop_attrs().drop_vars("height")), "with height"),
        (lambda model: model.fill(SEA, covariates="people"), "covariates height, and these data have people"),
        (lambda model: model.fill(SEA.drop_attrs()), "distances in km, and these data in coordinate units"),
        (lambda model: model.state_space(SEA).to_array(torch.zeros(3, 3)), r"must be \(10, 42\)"),
        (lambda model: model.state_space(SEA).to_array("mean"), "result is a str"),
    ],
)
def test_a_wrong_call_gets_one_line(call, message):
    with pytest.raises(InputError, match=rf"\A[^\n]*{message}[^\n]*\Z"):
        call(gapfill.fit(SEA, covariates="height", fixed=FIXED))


def test_saving_replaces_only_a_saved_model(two_fields, tmp_path):
    data, model = two_fields
    for _ in range(2):
        model.save(tmp_path / "new folder" / "model.nc")
    assert [path.name for path in (tmp_path / "new folder").iterdir()] == ["model.nc"]
    data.to_netcdf(tmp_path / "data.nc")
    model.fill(data[:2], samples=0).to_netcdf(tmp_path / "posterior.nc")
    for name in ("data.nc", "posterior.nc"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(InputError, match="is no saved model"):
            model.save(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(InputError, match="is a folder"):
        model.save(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"torchffbs_format_version": 99}, "format version 99.*upgrade"),
        ({"torchffbs_format_version": None}, "not written by torchffbs"),
        ({"lengthscale": None}, "damaged: it lacks the attribute 'lengthscale'"),
        ({"lengthscale": -1.0}, "damaged .*must be positive"),
        ({"slow_variance": "much"}, "damaged"),
        ({"transform": "cube"}, "damaged .*transform=cube"),
        ({"fitted_to": "{"}, "damaged"),
        ({"fields": "main field, eddy field"}, r"release lacks \(eddy field\)"),
    ],
)
def test_a_file_that_holds_no_sound_model_is_refused(two_fields, tmp_path, change, message):
    two_fields[1].save(tmp_path / "model.nc")
    attributes = xr.load_dataset(tmp_path / "model.nc").attrs | change
    xr.Dataset(attrs={name: value for name, value in attributes.items() if value is not None}).to_netcdf(
        tmp_path / "x.nc"
    )
    with pytest.raises(InputError, match=message):
        gapfill.load(tmp_path / "x.nc")
