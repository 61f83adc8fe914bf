"""Each experiment, run small."""

import math
import traceback
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import stats
from stand_in import DEVICE, stand_in

from torchffbs import InputError, gibbs
from torchffbs.base import random_numbers
from torchffbs.experiments.config import METHODS, Config, DataConfig, ModelConfig
from torchffbs.experiments.paper import scaling_case, timing
from torchffbs.experiments.paper.gibbs import PRIOR_SCALE, PRIOR_SHAPE, integrate_posterior
from torchffbs.experiments.paper.scaling import exponent
from torchffbs.experiments.simulation import build_model, simulate_data

EXAMPLE = ("--config-dir", str(Path(__file__).parents[2] / "examples" / "own_experiment"))
SMALL = ("model.grid=12", "model.spacing=0.09", "data.steps=4", "width=12", "output_dir=out")


def figures() -> set[str]:
    return {path.name for path in Path("out").glob("*.png") if path.read_bytes().startswith(b"\x89PNG")}


@pytest.mark.parametrize(("gaps", "low", "high"), [("random", 0.35, 0.5), ("clouds", 0.0, 0.15)])
def test_simulated_gaps_have_the_share_and_shape_asked_for(gaps, low, high):
    model = build_model(Config(model=ModelConfig(grid=30)))
    x, y = simulate_data(model, DataConfig(3, 0.3, gaps), torch.Generator().manual_seed(0))
    seen = y.isfinite()
    assert seen.sum(1).tolist() == [270] * 3
    assert (y - x)[seen].var().item() == pytest.approx(0.05, rel=0.2)
    assert low < (seen[:, 1:] != seen[:, :-1]).double().mean() < high


def test_timing_times_every_method(command):
    seconds = command("experiment=timing", *SMALL, "repetitions=2", "dtype=float32").metrics()["seconds"]
    assert list(seconds) == list(METHODS)
    assert min(seconds.values()) > 0
    assert figures() == {"timing.png"}


@pytest.mark.slow
def test_crps_ranks_the_methods_and_one_method_repeats_its_numbers(command):
    words = ("experiment=crps", *SMALL, "repetitions=2", "model.lengthscale=0.3", "data.observed=0.5")
    metrics = command(*words).metrics()
    ratio = metrics["crps_ratio"]
    assert ratio["standard"] == 1
    assert ratio["exact"] == pytest.approx(1, abs=0.03)
    assert ratio["scalable"] < ratio["low_rank"]
    assert len(metrics["crps_ratio_by_time"]["scalable"]) == 4
    assert figures() == {"crps.png"}
    alone = command(*words, "method=low_rank").metrics()["crps_ratio"]
    assert alone == pytest.approx({"low_rank": ratio["low_rank"], "standard": 1}, rel=1e-9)


@pytest.mark.slow
def test_gibbs_with_exact_draws_finds_the_reference(command):
    words = ("gibbs.sweeps=60", "gibbs.chains=2", "data.observed=0.9", "model.grid=8")
    metrics = command("experiment=gibbs", *SMALL, *words).metrics()
    assert set(metrics["posterior_mean"]) == set(metrics["posterior_sd"]) == {"scalable", "low_rank", "exact"}
    assert abs(metrics["posterior_mean"]["exact"] - metrics["reference_mean"]) < metrics["reference_sd"]
    assert figures() == {"gibbs.png"}


def test_gibbs_keeps_the_other_methods_when_a_chain_breaks_down(command, monkeypatch):
    def runs_away_if_approximate(*arguments, tolerance, **options):
        if tolerance is None:
            raise InputError("the variance is too large")
        return gibbs(*arguments, tolerance=tolerance, **options)

    monkeypatch.setattr("torchffbs.experiments.paper.gibbs.gibbs", runs_away_if_approximate)
    outcome = command("experiment=gibbs", *SMALL, "gibbs.sweeps=4")
    means = outcome.metrics()["posterior_mean"]
    assert means["low_rank"] is None
    assert means["exact"] > 0
    assert "the low_rank chain broke down" in outcome.err


@pytest.mark.parametrize(("count", "guess"), [(30, 0.1), (5000, 0.1), (5000, 0.5)])
def test_the_reference_posterior_equals_a_conjugate_one(count, guess):
    squares = 0.095 * count
    posterior = stats.invgamma(PRIOR_SHAPE + count / 2, scale=PRIOR_SCALE + squares / 2)
    found = integrate_posterior(lambda variance: -(count * math.log(variance) + squares / variance) / 2, guess)
    assert found == pytest.approx((posterior.mean(), posterior.std()), rel=2e-3)


@pytest.mark.slow
def test_scaling_measures_the_memory_of_each_case(command):
    sizes = ("model.grid=40", "scaling.grids=[40,120]", "scaling.widths=[30]", "scaling.steps=[4]")
    metrics = command("experiment=scaling", *SMALL, *sizes, "width=30", "repetitions=1").metrics()
    cases = metrics["cases"]["n"]
    assert cases["sizes"] == [1600, 14400]
    factors_megabytes = 4 * 14400 * 20 * 8 / 1e6
    assert cases["megabytes"][1] > max(factors_megabytes, 2 * cases["megabytes"][0])
    assert metrics["exponent_n"] == pytest.approx(exponent(cases["sizes"], cases["seconds"]))
    assert metrics["exponent_width"] is None
    assert figures() == {"scaling.png"}


def test_the_exponent_of_a_power_law():
    assert exponent([10, 20, 80], [3 * size**1.5 for size in (10, 20, 80)]) == pytest.approx(1.5)


@pytest.mark.slow
def test_tpw_says_that_it_simulates_and_beats_low_rank(command):
    words = ("model.grid=24", "model.spacing=0.5", "data.steps=2", "data.observed=0.8", "holdout=0.1")
    outcome = command("experiment=tpw", *words, "width=20", "tpw.fit_width=20", "output_dir=out")
    metrics = outcome.metrics()
    assert "simulated" in outcome.out
    assert metrics["crps_ratio"] < 0.9
    assert metrics["parameters"]["lengthscale"] == pytest.approx(1.732, rel=0.5)
    assert figures() == {"maps.png", "crps.png"}


@pytest.mark.slow
def test_tpw_reads_a_file_with_land_and_an_empty_step(command):
    rng = np.random.default_rng(0)
    lat, lon = np.linspace(35, 38, 16), np.linspace(-5, 0, 20)
    values = 15 + np.sin(2 * lon) * np.cos(2 * lat)[:, None] + 0.05 * rng.standard_normal((3, 16, 20))
    values[rng.random(values.shape) < 0.2] = np.nan
    values[1] = np.nan
    sea = np.broadcast_to(lon < -0.7, (16, 20)).astype("int8")
    xr.Dataset(
        {"T $1": (("time", "lat", "lon"), values), "sea": (("lat", "lon"), sea)},
        {"time": xr.date_range("2020-01-01", periods=3), "lat": lat, "lon": lon},
    ).to_netcdf("é (1).nc")
    words = ("variable=T $1", "mask=sea", "width=15", "tpw.fit_width=15", "holdout=0.1", "output_dir=out")
    metrics = command("é (1).nc", "experiment=tpw", *words).metrics()
    assert metrics["cells"] == sea.sum()
    assert [ratio is None for ratio in metrics["crps_ratio_by_time"]] == [False, True, False]
    assert metrics["crps_ratio"] < 1
    assert figures() == {"maps.png", "crps.png"}


@pytest.mark.slow
def test_nongaussian_ranks_the_methods(command):
    ratios = command("experiment=nongaussian", *SMALL, "repetitions=2", "data.observed=0.5").metrics()["rmse_ratio"]
    assert len(ratios) == 6 and figures() == {"nongaussian.png"}
    scalable, low_rank, exact = np.mean([list(own.values()) for own in ratios.values()], 0)
    assert 0.99 < scalable < low_rank and exact == pytest.approx(1, abs=0.005)


@pytest.mark.slow
def test_lorenz_is_tracked_well_within_its_noise(command):
    metrics = command("experiment=lorenz", "lorenz.steps=120", "lorenz.burn_in=60", "output_dir=out").metrics()
    assert metrics["rmse"]["smoother"] < 0.7 * metrics["rmse"]["filter"] < 0.2 and figures() == {"lorenz.png"}


def test_pictures(command):
    assert len(command("experiment=pictures", *SMALL).metrics()["field_sd_by_time"]) == 4
    assert figures() == {"hierarchy.png", "realisation.png"}


def test_the_example_adds_an_experiment(command):
    metrics = command(*EXAMPLE, "experiment=smoothing_gain", "options.shift=5", "output_dir=out").metrics()
    assert metrics["smoother_rmse"] < metrics["filter_rmse"]


def test_the_example_model_runs_in_a_shipped_experiment(command):
    words = ("experiment=crps", "model=ring", "method=scalable", "repetitions=1", "output_dir=out")
    assert command(*EXAMPLE, *words).metrics()["crps_ratio"]["scalable"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("experiment", ["crps", "timing", "gibbs", "tpw", "scaling"])
@pytest.mark.slow
def test_samplers_draw_their_noise_on_the_runs_device(on_the_stand_in, monkeypatch, experiment):
    asked = []

    def uniform(like, shape, generator, draw=random_numbers._uniform):
        callers = {frame.f_code.co_name for frame, _ in traceback.walk_stack(None)}
        if "simulate_data" not in callers:  # the data are the same on any device
            asked.append(generator.device)
        return draw(like, shape, generator)

    monkeypatch.setattr(random_numbers, "_uniform", uniform)
    if experiment == "scaling":  # its cases run in processes of their own
        config = Config(model=ModelConfig(grid=5), method="scalable", repetitions=1, device=str(DEVICE))
        with stand_in():
            scaling_case.measure(config, torch.zeros(2, 25))
    else:
        monkeypatch.setattr(timing, "warm_up", lambda *_: None)  # which `scaling` covers
        words = ["model.grid=10", "data.steps=2", "method=scalable", "repetitions=1", "gibbs.sweeps=12"]
        on_the_stand_in(f"experiment={experiment}", *words, "tpw.fit_iterations=2").metrics()
    assert set(asked) == {DEVICE}
