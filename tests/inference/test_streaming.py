"""Continuing a filter from its state, and forecasting from it."""

import numpy as np
import pytest
import torch
from cases import awkward, close, seeded
from oracles import assert_gaussian, joint_posterior

from torchffbs import FilterState, Hierarchy, Matern, forecast, hvf, hvs

pytestmark = pytest.mark.usefixtures("both_backends")


def during(model, steps):
    names = ("evolution", "innovation_covariance", "noise_variance", "forcing")
    return model.replace(**{name: getattr(model, name)[steps] for name in names})


@pytest.mark.parametrize("batch", ["none", "from the start", "later"])
def test_a_saved_state_continues_as_one_run(batch, tmp_path):
    arrays, model = awkward(steps=5)
    y = arrays.y
    if batch == "from the start":
        model = model.replace(initial_covariance=Matern(np.array([1.0, 2.0]), 0.3))
    elif batch == "later":
        y = np.stack([y, y + 1])
        y[1, 3, ::2] = np.nan
    hierarchy = Hierarchy.build(arrays.locations, 9, knots="maxmin")
    whole = hvf(model, y, hierarchy)
    hvf(during(model, slice(2)), y[..., :2, :], hierarchy).state.save(tmp_path / "state.pt")
    assert torch.load(tmp_path / "state.pt", weights_only=True)["format_version"] == 1
    state = FilterState.load(tmp_path / "state.pt")
    for _ in range(2):  # the state is left as it was
        rest = hvf(during(model, slice(2, 5)), y[..., 2:, :], state=state)
        close(rest.mean, whole.mean[..., 2:, :], 1e-12)
        close(rest.variance, whole.variance[..., 2:, :], 1e-12)
        close(rest.log_likelihood, whole.log_likelihood, 1e-12)
    assert rest.state.steps == 5
    with pytest.raises(ValueError, match="another hierarchy"):
        hvf(model, y, Hierarchy.build(arrays.locations, 9), state=state)


def test_a_state_of_format_1_opens():
    stored = {
        "format": "torchffbs filter state",
        "format_version": 1,
        "mean": torch.tensor([1.0, 2.0, 3.0]),
        "factor": torch.tensor([[2.0, 0.0], [1.0, 3.0], [-1.0, 4.0]]),
        "log_likelihood": torch.tensor(-7.0),
        "steps": 4,
        "tree_shape": [[1, 1], [2, 1]],
        "members": torch.tensor([1, 0, 2]),
        "locations": torch.tensor([[0.0], [1.0], [2.0]]),
    }
    state = FilterState.from_state_dict(stored)
    close(state.factor.to_dense(), [[2, 0, 0], [1, 3, 0], [-1, 0, 4]])
    close(state.factor.variance, [10, 4, 17], 1e-6)
    with pytest.raises(ValueError, match="upgrade torchffbs"):
        FilterState.from_state_dict(stored | {"format_version": 2})


@pytest.mark.parametrize("contents", [b"", b"not a state", b"PK\x03\x04 cut short"])
def test_a_damaged_file_gets_a_message(contents, tmp_path):
    (tmp_path / "state.pt").write_bytes(contents)
    with pytest.raises(ValueError, match="damaged, or not a torchffbs filter state"):
        FilterState.load(tmp_path / "state.pt")


def test_forecasts_have_the_joint_law():
    arrays, model = awkward(n=8, steps=5)
    state = hvs(during(model, slice(3)), arrays.y[:3], Hierarchy.full(arrays.locations)).state
    ahead = forecast(during(model, slice(3, 5)), state, 2)
    mean, covariance, _ = joint_posterior(arrays, upto=3)
    close(ahead.mean.flatten(), mean[24:])
    close(ahead.variance.flatten(), covariance.diagonal()[24:])
    assert_gaussian(ahead.sample(30_000, generator=seeded()), mean[24:], covariance[24:, 24:])
