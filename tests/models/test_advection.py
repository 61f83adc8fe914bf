import numpy as np
import pytest
import torch
from cases import close, seeded

from torchffbs import advection_diffusion, grid_locations


def test_the_centred_scheme_is_the_papers():
    alpha, beta, h = 4e-5, 1e-2, 1 / 33
    up, down = np.eye(6, k=1), np.eye(6, k=-1)
    line = alpha * (up + down - 2 * np.eye(6)) / h**2 + beta * (up - down) / (2 * h)
    expected = np.eye(36) + np.kron(line, np.eye(6)) + np.kron(np.eye(6), line)
    options = {"velocity": -beta, "diffusion": alpha, "spacing": h, "scheme": "centred"}
    close(advection_diffusion((6, 6), **options).to_dense(), expected)
    mask = np.arange(36) % 7 > 0
    close(advection_diffusion((6, 6), mask=mask.reshape(6, 6), **options).to_dense(), expected[mask][:, mask])


@pytest.mark.parametrize("speed", [0.0, 0.4, 3.0, 1e6])
@pytest.mark.parametrize("periodic", [False, (False, True)])
def test_the_stable_scheme_averages_at_any_speed(speed, periodic):
    velocity = speed * torch.randn(2, 3, 9, 8, generator=seeded(), dtype=torch.float64)
    mask = torch.rand(9, 8, generator=seeded(1)) < 0.8
    matrix = advection_diffusion((9, 8), velocity=velocity, diffusion=min(speed, 3), mask=mask, periodic=periodic)
    matrix = matrix.to_dense()
    assert matrix.min() >= 0
    close(matrix.sum(-1), np.ones((3, int(mask.sum()))))
    single = advection_diffusion((9, 8), velocity=velocity[:, 1], diffusion=min(speed, 3), mask=mask, periodic=periodic)
    close(single.to_dense(), matrix[1])


@pytest.mark.slow
def test_a_blob_moves_and_spreads_at_the_stated_rates():
    spacing, points = (0.5, 2.0), grid_locations((61, 61), (0.5, 2.0))
    blob = (points == points.mean(0)).all(1).double()
    moved = advection_diffusion((61, 61), velocity=(0.8, -5.5), spacing=spacing, time_step=2.0) @ blob
    close(moved @ points - blob @ points, [1.6, -11.0])
    spread = advection_diffusion((61, 61), diffusion=0.2, spacing=spacing, time_step=2.0) @ blob
    close(spread @ (points - points.mean(0)) ** 2, [0.8, 0.8])


@pytest.mark.parametrize("diagonal", [False, True])
def test_nothing_crosses_a_wall(diagonal):
    rows, columns = np.indices((9, 9))
    side = np.sign(rows - columns if diagonal else columns - 4)
    velocity = 2 * torch.randn(2, 9, 9, generator=seeded())
    matrix = advection_diffusion((9, 9), velocity=velocity, diffusion=0.5, mask=side != 0).to_dense().numpy()
    side = side[side != 0]
    assert not matrix[side[:, None] != side].any()


def test_a_periodic_axis_wraps():
    close(advection_diffusion((7,), velocity=9.0, periodic=True).to_dense(), np.roll(np.eye(7), 2, 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diffusion": -1.0}, "diffusion holds -1"),
        ({"velocity": (1, 2, 3)}, "velocity has 3 entries"),
        ({"velocity": np.nan}, "velocity holds NaN"),
        ({"mask": np.ones((2, 2))}, "must fit the shape"),
        ({"scheme": "upwind"}, "scheme is 'upwind'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        advection_diffusion((3, 4), **options)
