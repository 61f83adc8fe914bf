"""Input that breaks other Kalman and Gaussian-process libraries."""

import copy
import gc
import subprocess
import sys
import weakref

import numpy as np
import pytest
import torch
from cases import awkward, close, on_grid, seeded
from oracles import joint_posterior
from torch.multiprocessing.reductions import StorageWeakRef

from torchffbs import (
    Hierarchy,
    Matern,
    NumericalWarning,
    SquaredExponential,
    StateSpaceModel,
    backend,
    dense,
    ffbs,
    grid_locations,
    hcf,
    hvf,
    hvs,
    log_likelihood,
)
from torchffbs.inference import factor_history as factors

pytestmark = pytest.mark.usefixtures("both_backends")


def test_import_loads_nothing_heavy():
    heavy = "{'hydra', 'lightning', 'xarray', 'pandas', 'matplotlib'}"
    subprocess.run([sys.executable, "-c", f"import sys, torchffbs; assert not {heavy} & set(sys.modules)"], check=True)


def test_masked_means_missing_and_inputs_stay_as_they_are():
    arrays, model = awkward()
    before = copy.deepcopy(arrays)
    masked = np.ma.array(np.nan_to_num(arrays.y, nan=-999), mask=np.isnan(arrays.y))
    close(hvs(model, masked).mean, hvs(model, arrays.y).mean, 0)
    ffbs(model, arrays.y)
    for name in ("y", "noise", "mean", "forcing", "locations"):
        np.testing.assert_array_equal(getattr(arrays, name), getattr(before, name))


def test_noise_is_read_only_where_y_is_observed():
    arrays, model = awkward()
    patchy = model.replace(noise_variance=np.where(np.isnan(arrays.y), np.nan, arrays.noise))
    close(ffbs(patchy, arrays.y, generator=seeded()), ffbs(model, arrays.y, generator=seeded()), 0)


def test_utm_coordinates_in_float32():
    model, y, _ = on_grid(12, 4)
    metres, kernel = grid_locations((12, 12), 30.0), Matern(1.0, 100.0)
    model = model.replace(initial_covariance=kernel, innovation_covariance=0.1 * kernel)
    far = hvs(model.replace(locations=(metres + 5e6).float()), y.float()).mean
    assert far.dtype == torch.float32
    close(far, hvs(model.replace(locations=metres), y).mean, 1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, None), (torch.float32, None), (torch.float64, 1e-9)])
def test_results_scale_with_the_values(scale, dtype, tolerance):
    model, y, _ = on_grid(12, 4)
    scaled = model.replace(
        initial_covariance=scale**2 * model.initial_covariance,
        innovation_covariance=scale**2 * model.innovation_covariance,
        noise_variance=scale**2 * 0.05,
    )
    draws = ffbs(scaled, (scale * y).to(dtype), generator=seeded(), tolerance=tolerance) / scale
    close(
        draws,
        ffbs(model, y, generator=seeded(), tolerance=tolerance),
        1e-4 if dtype == torch.float32 else 1e-7,
    )


@pytest.mark.slow
def test_a_thousand_steps_in_float32():
    model, _, _ = on_grid(8, 1)
    model, y = model.replace(evolution=0.999), torch.randn(1000, 64, generator=seeded(), dtype=torch.float64)
    y[torch.rand(y.shape, generator=seeded(1)) < 0.7] = torch.nan
    hierarchy = Hierarchy.build(model.locations, 30)
    close(hvs(model, y.float(), hierarchy).mean, hvs(model, y, hierarchy).mean, 1e-4)


@pytest.mark.parametrize("smoothness", [1.5, 2.5])
@pytest.mark.slow
def test_a_smooth_kernel_on_a_fine_grid_in_float32(smoothness):
    model, y, _ = on_grid(40, 3)
    kernel = Matern(1.0, 0.5, smoothness)
    model = model.replace(initial_covariance=kernel, innovation_covariance=0.1 * kernel)
    posterior = hvs(model, y.float())
    close(posterior.mean, hvs(model, y).mean, 2e-3)
    assert posterior.sample(2).isfinite().all()


def test_a_singular_kernel_gets_relative_jitter_and_a_warning():
    model, y, _ = on_grid(12, 3)
    kernel = SquaredExponential(1.0, 0.7)
    model = model.replace(initial_covariance=kernel, innovation_covariance=0.1 * kernel)
    with pytest.warns(NumericalWarning, match="raised by"):
        mean = hvs(model, y, Hierarchy.full(model.locations)).mean
    close(mean, dense.kalman_smoother(model, y).mean, 1e-6)


@pytest.mark.parametrize(("noise", "dtype"), [(1e-10, np.float64), (1e-6, np.float32)])
def test_tiny_noise(noise, dtype):
    arrays, model = awkward(n=30)
    arrays.noise[:], y = noise, arrays.y.astype(dtype)
    posterior = hvs(model, y, Hierarchy.full(arrays.locations))
    assert posterior.mean.numpy().dtype == dtype
    assert np.abs(posterior.mean.flatten().numpy() - joint_posterior(arrays)[0]).max() < 1e-4


def test_noise_beyond_float64_is_an_error():
    arrays, model = awkward()
    with pytest.raises(ValueError, match=r"step 1.*noise_variance"):
        hvs(model.replace(noise_variance=1e-14), arrays.y)


@pytest.mark.parametrize("known_start", [False, True])
def test_zero_variances(known_start):
    arrays, model = awkward(n=9, evolution=lambda x, rng: 0.8 * rng.permutation(np.eye(len(x))))
    arrays.innovations = [np.zeros((9, 9))] * 4
    model = model.replace(innovation_covariance=Matern(0.0))
    if known_start:
        arrays.initial, model = np.zeros((9, 9)), model.replace(initial_covariance=np.zeros((9, 9)))
    posterior = hvs(model, arrays.y, Hierarchy.full(arrays.locations))
    mean, _, likelihood = joint_posterior(arrays)
    close(posterior.mean.flatten(), mean)
    close(posterior.log_likelihood, likelihood)
    draw = posterior.sample()[0].numpy()
    close(draw[1], arrays.evolutions[1] @ draw[0] + arrays.forcing[1])


def test_changes_in_place_reach_the_next_call_and_not_the_last():
    model, y, _ = on_grid(8, 3)
    variance, evolution = torch.tensor(0.1, dtype=torch.float64), torch.eye(64, dtype=torch.float64)
    model = model.replace(innovation_covariance=Matern(variance, 0.15), evolution=evolution)
    hierarchy = Hierarchy.build(model.locations, 10)
    posterior, draws = hvs(model, y, hierarchy), ffbs(model, y, hierarchy, 2, seeded())
    variance.fill_(3.0)
    evolution.copy_(evolution.roll(1, 0))
    y += 1
    close(posterior.sample(2, generator=seeded()), draws, 0)
    fresh = model.replace(innovation_covariance=Matern(3.0, 0.15), evolution=evolution.clone())
    close(hvs(model, y, hierarchy).mean, hvs(fresh, y, Hierarchy.build(model.locations, 10)).mean, 0)
    variance.fill_(-1.0)
    with pytest.raises(ValueError, match="variance holds -1"):
        hvs(model, y, hierarchy)


@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_a_seed_gives_the_same_draws_and_leaves_the_global_state(tolerance):
    arrays, model = awkward()
    before = torch.get_rng_state()
    first, again, other = (ffbs(model, arrays.y, None, 2, seeded(seed), tolerance) for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("function", [log_likelihood, hvf])
def test_the_filter_keeps_no_history_of_factors(function, monkeypatch):
    arrays, model = awkward(steps=8)
    made, alive, advance = [], [], factors.advance

    def watched(*arguments, **options):
        step = advance(*arguments, **options)
        made.append(StorageWeakRef(step.factors.untyped_storage()))
        alive.append(len({storage.cdata for storage in made if not storage.expired()}))
        return step

    monkeypatch.setattr(factors, "advance", watched)
    function(model, arrays.y)
    # The compiled forecast cannot work in place, so there two matrices take turns.
    assert alive == [1] + [2 if backend() == "native" else 1] * 7


def test_factors_are_freed_without_the_garbage_collector():
    arrays, model = awkward()
    gc.disable()
    try:
        factor = weakref.ref(hvs(model, arrays.y).state.factor._values)
        assert factor() is None
    finally:
        gc.enable()


ASYMMETRIC = np.eye(5) + np.eye(5, k=1) / 2
INDEFINITE = np.eye(5) - 0.4 * (1 - np.eye(5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.full((3, 5), np.inf)}, "y holds inf"),
        ({"y": np.zeros((5, 3))}, r"y has shape \(5, 3\).*n = 5"),
        ({"y": np.zeros(5)}, r"y has shape \(5,\)"),
        ({"y": "data.nc"}, "y is a str"),
        ({"noise_variance": -1.0}, "noise_variance holds -1"),
        ({"noise_variance": 0.0}, "noise_variance is 0"),
        ({"noise_variance": np.ones(3)}, r"noise_variance has shape \(3,\)"),
        ({"forcing": np.ones((4, 5))}, r"forcing has shape \(4, 5\)"),
        ({"initial_mean": np.nan}, "initial_mean holds NaN"),
        ({"evolution": np.ones(5)}, r"evolution has shape \(5,\)"),
        ({"evolution": [0.5, 0.5]}, "evolution is a list of 2 entries, but there are 3 steps"),
        ({"evolution": [0.5, np.inf, 0.5]}, r"evolution\[1\] holds NaN or inf"),
        (
            {"evolution": np.ones((2, 1, 1)), "y": np.zeros((3, 3, 5))},
            r"do not broadcast: y \(3,\), evolution \(2,\)",
        ),
        ({"initial_covariance": ASYMMETRIC}, "initial_covariance is not symmetric"),
        (
            {"initial_covariance": torch.from_numpy(ASYMMETRIC).to_sparse()},
            "initial_covariance is not symmetric",
        ),
        ({"innovation_covariance": INDEFINITE / 100}, "innovation_covariance is indefinite"),
        (
            {"innovation_covariance": torch.from_numpy(INDEFINITE / 100).to_sparse()},
            "innovation_covariance is",
        ),
        ({"innovation_covariance": 0.1}, "innovation_covariance is the number 0.1"),
        ({"innovation_covariance": Matern(1.0, [1.0, 2.0, 3.0])}, r"lengthscale has shape \(3,\)"),
        ({"hierarchy": Hierarchy.full([0, 1])}, "hierarchy has 2 locations"),
        ({"tolerance": 0}, "tolerance is 0"),
    ],
)
def test_bad_input_names_the_argument(changes, message):
    call = {"y": np.zeros((3, 5)), "hierarchy": None, "tolerance": None}
    terms = {
        "evolution": 0.9,
        "initial_covariance": Matern(),
        "innovation_covariance": Matern(),
        "noise_variance": 1,
    }
    with pytest.raises(ValueError, match=message):
        model = StateSpaceModel(
            np.arange(5), **{key: changes.get(key, terms.get(key)) for key in {*terms, *changes} - {*call}}
        )
        hvs(model, **{key: changes.get(key, value) for key, value in call.items()})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Matern(-1.0), "variance holds -1"),
        (lambda: Matern(1.0, 0.0), "lengthscale holds 0"),
        (lambda: Matern(smoothness=1.0), "smoothness is 1.0"),
        (lambda: -2 * Matern(), "scale holds -2"),
        (lambda: hcf(INDEFINITE, Hierarchy.full(np.arange(5))), "covariance is indefinite"),
    ],
)
def test_bad_kernels(make, message):
    with pytest.raises(ValueError, match=message):
        make()
