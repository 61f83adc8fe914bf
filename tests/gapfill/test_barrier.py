"""Distances that go round masked cells: the further coordinates, the posterior with them, and their choice."""

import numpy as np
import pytest
import xarray as xr
from gappy_fields import SUM, at_stations, conditioned, grid_points, model_of, on_grid, simulated
from scipy.spatial.distance import cdist

import torchffbs
from torchffbs import gapfill
from torchffbs.errors import DataWarning, InputError
from torchffbs.files.coordinates.places import Places
from torchffbs.gapfill.data.detours import Detours
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.model.fixable import FIXABLE
from torchffbs.gapfill.model.inflow import with_inflow
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.spectral_sampler import SpectralSampler
from torchffbs.gapfill.model.states import gaussian_problem

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

ONE = {name: SUM[name] for name in FIXABLE} | {"persistence": 0.6, "initial_variance": 0.75, "lengthscale": 6.0}
WEATHER = SUM | ONE | {"slow_variance": 0.0}


def plane(shape):
    return Places.build(np.arange(shape[1])[None] * 1.0, np.arange(shape[0])[:, None] * 1.0, spherical=False)


def peninsula(side):
    """A wall of one cell's width, from the southern edge over three quarters of the way."""
    is_water = np.ones((side, side), bool)
    is_water[: 3 * side // 4, side // 2] = False
    return is_water


def lake(side):
    return np.tile(np.arange(side) != side // 2, (side, 1))


def parted_points(is_water, places=None):
    """`(rows, columns, d + k)`: each water cell's true and further coordinates."""
    detours = Detours.of(places or plane(is_water.shape), np.flatnonzero(is_water))
    of_water = np.hstack([detours.locations, detours.coordinates])
    points = np.full((*is_water.shape, of_water.shape[1]), np.nan)
    points[is_water] = of_water
    return points


def parted_domain(is_water):
    cells = np.flatnonzero(is_water)
    places = plane(is_water.shape)
    detours = Detours.of(places, cells)
    return Domain(detours.locations, places.grid(cells), frame=np.eye(2), detours=detours.coordinates)


def gappy_on_water(field, is_water, rng):
    values = np.full((len(field), is_water.size), np.nan)
    measured = field + 0.2 * rng.normal(size=field.shape)
    values[:, is_water.ravel()] = np.where(rng.uniform(size=field.shape) < 0.3, np.nan, measured)
    return on_grid(values, is_water.shape)


@pytest.mark.parametrize("side", [24, 120])  # the larger grid is taken in blocks
def test_distances_go_round_a_peninsula(side):
    points = parted_points(peninsula(side))
    for row in (0, side // 4, side // 2):
        across = np.linalg.norm(points[row, side // 2 - 1] - points[row, side // 2 + 1])
        assert across == pytest.approx(2 * (3 * side // 4 - row) + 2, rel=0.3)
    for axis in (0, 1):
        to_neighbours = np.linalg.norm(np.diff(points, axis=axis), axis=2)
        assert np.nanmedian(to_neighbours) < 1.3
        assert np.nanmax(to_neighbours) < 2


def test_waters_that_do_not_meet_lie_far_apart_and_keep_their_own_distances():
    rows, columns = np.indices((12, 12))
    is_water = (rows != columns) & (rows + columns != 1)  # a diagonal wall
    is_water[0, 0] = True  # a cell that is cut off
    points = parted_points(is_water)
    assert np.linalg.norm(points[5, 6] - points[6, 5]) > 15
    assert np.unique(points[is_water & (rows < columns), 2:]).size == 1
    assert points[0, 0, 2] in (points[5, 6, 2], points[6, 5, 2])


def test_each_of_many_lakes_is_apart_from_all_others():
    rows, columns = np.indices((20, 20))
    is_water = (rows % 3 < 2) & (columns % 3 < 2)
    one_of_each = parted_points(is_water)[::3, ::3].reshape(49, -1)
    assert np.sort(cdist(one_of_each, one_of_each))[:, 1].min() > 100


def test_a_mask_that_parts_nothing_gives_no_coordinates():
    rows, columns = np.indices((20, 20))
    with_an_islet = (rows != 9) | (columns != 9)
    for is_water in (
        rows >= 0,
        np.hypot(rows - 10, columns - 10) < 9,
        rows > columns,
        with_an_islet,
        rows + columns < 1,
    ):
        assert Detours.of(plane((20, 20)), np.flatnonzero(is_water)) is None


def test_paths_go_round_the_globe():
    places = Places.build(np.arange(-180, 180, 10.0)[None], np.arange(-30, 31, 10.0)[:, None], spherical=True)
    is_water = np.ones((7, 36), bool)
    is_water[:, 12] = False
    points = parted_points(is_water, places)
    over_the_date_line, over_the_land = np.linalg.norm(points[3, [0, 11]] - points[3, [35, 13]], axis=1)
    assert over_the_date_line < 2 * 1112
    assert over_the_land == pytest.approx(34 * 1112 * np.cos(np.radians(25)), rel=0.25)


def test_each_variable_has_its_own_barrier_in_the_groups_the_solver_and_the_waves():
    domain = parted_domain(peninsula(8))
    n = len(domain.locations)
    shape = {"aspect": 2.0, "angle": 0.0, "persistence": 0.0, "innovation_variance": 1.0}
    weights = (0.7, 0.0)
    variables = tuple(model_of(WEATHER | shape | {"barrier": weight}) for weight in weights)
    model = JointModel(variables, names=("sea", "air"), order=(0, 1))
    problem = gaussian_problem(model, [domain] * 2, np.zeros((1, 2 * n)), np.ones((1, 2 * n)))
    of_solver = problem.model.innovation_covariance.matrix(problem.model.locations).numpy()
    sampler = SpectralSampler(seed=0, spacing=1.0, extent=domain.extent)
    waves = sampler.draw(model, [domain] * 2, range(12), np.arange(64), np.arange(n)).states[:, 1:].reshape(-1, 2 * n)
    pairs = ValuePairs.between(domain, np.zeros((1, n), int), np.arange(n)[None])
    for number, weight in enumerate(weights):
        points = np.hstack([domain.locations * [2**-0.5, 2**0.5], weight * domain.detours])
        expected = np.exp(-cdist(points, points) / 6)
        own = slice(number * n, (number + 1) * n)
        np.testing.assert_allclose(variables[number].covariance(pairs)[0], expected, atol=1e-10)
        np.testing.assert_allclose(of_solver[own, own], expected, atol=1e-6)
        np.testing.assert_allclose(np.corrcoef(waves[:, own].T), expected, atol=0.17)  # over four sds


def test_water_that_flows_in_has_the_detours_of_its_edge():
    domain = parted_domain(lake(8))
    model = JointModel.of(model_of(WEATHER | {"velocity_y": 1.0, "barrier": 1.0}))
    (wider,), inside = with_inflow(model, [domain], steps=4)
    assert len(wider.locations) > len(inside)
    np.testing.assert_array_equal(wider.detours[inside], domain.detours)
    np.testing.assert_array_equal(wider.detours == domain.detours[0], wider.locations[:, :1] < 4)


@pytest.mark.parametrize("keys", [{}, {"tile": 6}, {"at": np.array([[5.1, 1.0], [6.9, 1.0]])}], ids=str)
def test_the_posterior_is_that_of_the_dense_model(keys):
    is_water = peninsula(12)
    points = parted_points(is_water)
    targets = points[1, [5, 7]] + np.outer([0.1, -0.1], np.eye(points.shape[2])[0])
    all_points = np.vstack([points[is_water], targets])
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    prior = 0.75 * np.kron(0.6**lags, np.exp(-cdist(all_points, all_points) / 6))
    rng = np.random.default_rng(0)
    field = (np.linalg.cholesky(prior) @ rng.normal(size=len(prior))).reshape(3, -1)
    data = gappy_on_water(field[:, :-2], is_water, rng)
    mean, covariance = conditioned(prior, np.pad(data.values[:, is_water], [(0, 0), (0, 2)], constant_values=np.nan))
    mean = mean.reshape(3, -1)
    sd = np.sqrt(covariance.diagonal()).reshape(3, -1)

    result = torchffbs.fill(data, is_water, fixed=ONE, barrier=True, samples=0, slope=False, cycles="none", **keys)
    assert result.barrier == 1
    assert np.abs((result.v_mean.values[:, is_water] - mean[:, :-2]) / sd[:, :-2]).max() < 0.2
    assert np.median(result.v_sd.values[:, is_water] / sd[:, :-2]) == pytest.approx(1, abs=0.05)
    if "at" in keys:
        np.testing.assert_allclose(result.v_at_mean, mean[:, -2:], atol=0.02)


def test_the_data_decide_and_a_stored_model_remembers(tmp_path):
    is_water = lake(12)
    rng = np.random.default_rng(1)
    points = grid_points(is_water.shape)[is_water.ravel()]
    smooth = WEATHER | {"smoothness": 1.5}
    first, second = (simulated(points, 8, smooth, rng) for _ in range(2))
    air = gappy_on_water(first, is_water, rng)
    sea = gappy_on_water(np.where(points[:, 0] < 6, first, second), is_water, rng)
    keys = {"transform": "none", "fit_width": 15}
    assert "barrier" not in gapfill.fit(air, is_water, **keys).parameters

    model = gapfill.fit(sea, is_water, **keys)
    assert model.parameters["barrier"] > 0.3
    assert "masked cells" in str(model)
    model.save(tmp_path / "model.nc")
    loaded = gapfill.load(tmp_path / "model.nc")
    assert loaded.parameters["barrier"] == model.parameters["barrier"]
    assert loaded.state_space(sea, is_water).model.locations.shape[1] == 3
    without = gapfill.fit(sea[:2], is_water, reuse=tmp_path / "model.nc", barrier=False)
    assert "barrier" not in without.parameters
    with pytest.warns(DataWarning) as notes:
        assert loaded.state_space(sea).model.locations.shape[1] == 2
    assert any("no masked cells part these places" in str(note.message) for note in notes)


def test_fixed_parameters_mean_no_barrier():
    data = on_grid(np.random.default_rng(0).normal(size=(2, 36)), (6, 6))
    result = torchffbs.fill(data, lake(6), fixed=ONE, samples=0)
    assert result.barrier == 0
    xr.testing.assert_equal(result, torchffbs.fill(data, lake(6), fixed=ONE, samples=0, barrier=False))


def test_a_wrong_key_gets_one_line():
    rng = np.random.default_rng(0)
    stations = at_stations(rng.normal(size=(4, 6)), rng.uniform(size=(6, 2)))
    with pytest.raises(InputError, match="barrier=true needs a grid"):
        torchffbs.fill(stations, barrier=True)
    with pytest.raises(InputError, match="barrier is 'coast'; it must be auto, true or false"):
        torchffbs.fill(stations, barrier="coast")
