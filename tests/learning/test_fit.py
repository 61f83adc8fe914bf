import copy
import pickle

import pytest
import torch
from cases import close, on_grid, seeded

from torchffbs import (
    Hierarchy,
    Interval,
    Matern,
    NumericalWarning,
    Positive,
    Real,
    StateSpaceModel,
    StateSpaceModule,
    advection_diffusion,
    dense,
    fit,
    grid_locations,
    simulate,
)

LOCATIONS = grid_locations((16, 16))


def with_gaps(model, steps):
    y = simulate(model, steps, generator=seeded()).y
    return y.masked_fill(torch.rand(y.shape, generator=seeded(1)) < 0.4, torch.nan)


def transported(variance, lengthscale, noise, persistence, velocity):
    return StateSpaceModel(
        LOCATIONS,
        evolution=persistence * advection_diffusion((16, 16), velocity=velocity, diffusion=0.05),
        initial_covariance=Matern(1.0, lengthscale),
        innovation_covariance=Matern(variance, lengthscale),
        noise_variance=noise,
    )


@pytest.mark.slow
def test_fit_recovers_the_parameters_with_advection():
    truth = {"variance": 0.3, "lengthscale": 4.0, "noise": 0.05, "persistence": 0.9, "velocity": (0.6, -0.35)}
    start = {
        "variance": Positive(1.0),
        "lengthscale": Positive(2.0),
        "noise": Positive(0.2),
        "persistence": Interval(0.5, 0, 1),
        "velocity": Real([0.0, 0.0]),
    }
    result = fit(transported, with_gaps(transported(**truth), 15), start, Hierarchy.build(LOCATIONS, 50))
    assert result.converged
    for name, error in result.standard_errors().items():
        value = torch.tensor(truth[name])
        assert ((result.parameters[name] - value).abs() < 3.5 * error).all(), name
        assert (error < 0.25 * value.abs()).all(), name


def test_a_module_is_fitted_in_place_from_the_data_alone():
    truth = {"lengthscale": 5.0, "innovation_variance": 2e-7, "noise_variance": 5e-8, "persistence": 0.8}
    with torch.no_grad():
        y = with_gaps(StateSpaceModule(LOCATIONS, initial_variance=5e-7, mean=3e-3, **truth).model(), 12)
    module = StateSpaceModule.from_data(LOCATIONS, y)
    module.raw_initial_variance.requires_grad_(False)
    frozen, result = module.initial_variance, fit(module, y)
    assert result.converged and module.initial_variance == frozen
    close(module(y), result.log_likelihood)
    errors = result.standard_errors()
    for name, value in (truth | {"mean": 3e-3}).items():
        assert abs(getattr(module, name) - value) < 3.5 * errors[name] < value, name


def test_a_fit_that_stops_early_says_so():
    model, y, _ = on_grid(8, 3)
    build = lambda noise: model.replace(noise_variance=noise)  # noqa: E731
    with pytest.warns(NumericalWarning, match="did not converge"):
        assert not fit(build, y, {"noise": Positive(50.0)}, max_iterations=1).converged
    with pytest.raises(ValueError, match="start must give"):
        fit(build, y, {"noise": 1.0})


@pytest.mark.parametrize("form", ["none", "sparse", "dense", "list"])
def test_the_module_relaxes_to_its_mean(form):
    mean = torch.linspace(1, 2, 16, dtype=torch.float64)
    module = StateSpaceModule(grid_locations((4, 4)), mean=mean).double()
    matrix = advection_diffusion((4, 4), velocity=torch.tensor([0.3, -0.2]).view(1, 2, 1, 1).expand(2, -1, -1, -1))
    transport = {
        "none": None,
        "sparse": matrix,
        "dense": matrix.to_dense(),
        "list": [matrix, matrix[0], matrix],
    }[form]
    prior = module.smooth(torch.full((3, 16), torch.nan, dtype=torch.float64), transport).mean
    close(prior, module.mean.expand_as(prior))
    y = torch.randn(3, 16, generator=seeded(), dtype=torch.float64)
    close(module(y, transport), dense.kalman_filter(module.model(transport), y).log_likelihood)


def test_the_module_behaves_as_torch_modules_do():
    _, y, _ = on_grid(10, 3)
    far = grid_locations((10, 10), 0.3) + 5e6
    module = StateSpaceModule(far, lengthscale=2.0, persistence=0.5)
    expected = module(y)
    other = StateSpaceModule(far)
    other.load_state_dict(module.state_dict())
    for twin in (
        other,
        copy.deepcopy(module),
        pickle.loads(pickle.dumps(module)),
        copy.deepcopy(module).double().float(),
    ):
        assert torch.equal(twin(y), expected)
    assert {parameter.dtype for parameter in copy.deepcopy(module).to(torch.float64).parameters()} == {torch.float64}

    plain = torch.autograd.grad(module(y.float()), [*module.parameters()])
    with torch.autocast("cpu", torch.bfloat16):
        total = module(y.float())
        assert total.dtype == torch.float32
        close(torch.stack(torch.autograd.grad(total, [*module.parameters()])), torch.stack(plain), 1e-6)
    with pytest.raises(AttributeError, match="raw_lengthscale"):
        module.lengthscale = 3.0
