import dataclasses

import numpy as np
import pytest
import torch
from cases import awkward, close, on_grid, seeded, vague_level
from oracles import joint_posterior

from torchffbs import Hierarchy, Matern, dense, gibbs, grid_locations
from torchffbs.solvers import operators as exact

PRIOR = (4.0, 1.5)


def by_quadrature(arrays):
    """The posterior means and standard deviations of both variances, from the joint Gaussian's likelihood."""
    units = np.mean([q.diagonal() for q in arrays.innovations]), arrays.noise[~np.isnan(arrays.y)].mean()
    grid = np.geomspace(0.04, 6, 30)
    log_density = np.empty((30, 30))
    for i, j in np.ndindex(30, 30):
        innovations = [q * grid[i] / units[0] for q in arrays.innovations]
        scaled = dataclasses.replace(arrays, innovations=innovations, noise=arrays.noise * grid[j] / units[1])
        log_density[i, j] = joint_posterior(scaled)[2]
    log_prior = -PRIOR[0] * np.log(grid) - PRIOR[1] / grid  # on the logarithmic scale
    weights = np.exp(log_density - log_density.max() + log_prior[:, None] + log_prior)
    margins = np.stack([weights.sum(1), weights.sum(0)]) / weights.sum()
    return margins @ grid, np.sqrt(margins @ grid**2 - (margins @ grid) ** 2)


@pytest.mark.parametrize("method", ["dense", "fft", "neighbours", "no tolerance"])
@pytest.mark.slow
def test_the_stationary_law_is_the_posterior(method, monkeypatch):
    if method == "fft":
        monkeypatch.setattr(exact, "_FFT_FROM", 0)
    arrays, model = awkward(steps=3, locations=grid_locations((4, 4), 0.3).numpy())
    hierarchy = Hierarchy.build(arrays.locations, 16 if method == "no tolerance" else 4)
    tolerance = None if method == "no tolerance" else 1e-4
    options = {"num_sweeps": 30, "num_chains": 400, "prior": PRIOR, "tolerance": tolerance}
    chains = gibbs(
        model, arrays.y, hierarchy, **options, neighbours=12 if method == "neighbours" else None, generator=seeded()
    )
    last = torch.stack([chains.innovation_variance[:, -1], chains.noise_variance[:, -1]]).numpy()
    mean, sd = by_quadrature(arrays)
    assert (np.abs(last.mean(1) - mean) < 4 * sd / 20).all()  # the chains are independent; false alarms 1e-4
    np.testing.assert_allclose(last.std(1), sd, rtol=0.25)


@pytest.mark.slow
def test_data_far_from_a_vague_prior_give_the_posterior_too():
    model, y = vague_level()
    grid = torch.linspace(0.12, 0.32, 41, dtype=torch.float64)
    log_density = dense.kalman_filter(model.replace(innovation_covariance=Matern(grid, 3.0)), y).log_likelihood
    weights = (log_density - 1.001 * grid.log() - 0.001 / grid).softmax(0)
    mean = weights @ grid
    sd = (weights @ (grid - mean) ** 2).sqrt()
    options = {"num_sweeps": 40, "num_chains": 20, "learn": "innovation_variance", "generator": seeded()}
    draws = gibbs(model, y, Hierarchy.build(model.locations, 20), **options).innovation_variance[:, 10:]
    assert abs(draws.mean() - mean) < 0.25 * sd and float(draws.std() / sd) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_a_stopped_run_resumes_to_the_same_chain(tolerance, tmp_path):
    model, y, _ = on_grid(8, 3)
    hierarchy, path = Hierarchy.build(model.locations, 8), tmp_path / "chain.pt"
    options = {"num_sweeps": 8, "num_chains": 2, "tolerance": tolerance}
    before = torch.get_rng_state()
    whole = gibbs(model, y, hierarchy, **options, generator=seeded())

    def stop(sweep):
        if sweep == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gibbs(model, y, hierarchy, **options, generator=seeded(), checkpoint=path, callback=stop)
    assert torch.load(path, weights_only=True)["format_version"] == 1
    ran = []
    resumed = gibbs(model, y, hierarchy, **options, generator=seeded(9), checkpoint=path, callback=ran.append)
    assert ran == [5, 6, 7] and torch.equal(torch.get_rng_state(), before)
    for name in ("innovation_variance", "noise_variance", "path"):
        assert torch.equal(getattr(resumed, name), getattr(whole, name))
    with pytest.raises(ValueError, match="other data"):
        gibbs(model, y + 1, hierarchy, **options, generator=seeded(), checkpoint=path)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_batches_fixed_variances_and_the_summary():
    model, y, _ = on_grid(6, 3)
    options = {"num_sweeps": 12, "num_chains": 2, "learn": ["innovation_variance"], "generator": seeded()}
    chains = gibbs(model, torch.stack([y, 10 * y, y]), start={"innovation_variance": 0.3}, **options)
    assert chains.innovation_variance.shape == (2, 12, 3) and chains.path.shape == (2, 3, 3, 36)
    close(chains.noise_variance, np.full((2, 12, 3), 0.05))
    assert (chains.innovation_variance[:, -1, 1] > 3 * chains.innovation_variance[:, -1, 0]).all()
    table = chains.summary(burn_in=2)
    close(table["mean"].to_numpy(), chains.innovation_variance[:, 2:].mean((0, 1)))
    assert (table["ess_bulk"] > 0).all() and np.isfinite(table["r_hat"]).all()
    with pytest.raises(ValueError, match="take the names"):
        gibbs(model, y, num_sweeps=2, learn=["range"])
