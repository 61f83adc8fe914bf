import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchffbs import Hierarchy, grid_locations


def assert_is_tree_pattern(hierarchy, n):
    pattern = hierarchy.pattern().to_dense().numpy() > 0
    assert sorted(hierarchy.order.tolist()) == list(range(n))
    assert pattern.diagonal().all() and not np.triu(pattern, 1).any()
    assert pattern.sum(1).max() == hierarchy.width
    for i, row in enumerate(pattern):  # a row is its parent's row and itself
        if row[:i].any():
            assert np.array_equal(row[:i], pattern[np.flatnonzero(row[:i])[-1], :i])
    return pattern


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(1, 400), st.integers(1, 70), st.integers(1, 4), st.sampled_from(["cuts", "maxmin"]))
def test_any_size_gives_a_tree_within_the_width(n, width, dimensions, knots):
    hierarchy = Hierarchy.build(np.random.default_rng(n).normal(size=(n, dimensions)), width, knots)
    assert_is_tree_pattern(hierarchy, n)
    assert 0.85 * min(n, width) - 1 <= hierarchy.width <= width


@settings(max_examples=80, deadline=None, derandomize=True)
@given(st.integers(1, 200), st.lists(st.integers(0, 6), max_size=4), st.integers(2, 11), st.booleans())
def test_any_levels_give_a_tree(n, knots_per_level, branching, at_cuts):
    locations = np.random.default_rng(n).normal(size=(n, 2))
    rule = "cuts" if at_cuts else "maxmin"
    assert_is_tree_pattern(Hierarchy.from_levels(locations, knots_per_level, branching, rule), n)


def test_the_papers_levels():
    hierarchy = Hierarchy.from_levels(grid_locations((20, 20)), [5, 3], branching=4)
    assert torch.bincount(hierarchy.levels).tolist() == [5, 12, 383]
    assert hierarchy.width == 5 + 3 + 24
    assert hierarchy.regions(2).unique().tolist() == list(range(-1, 16))


def test_low_rank_and_full_patterns():
    locations = grid_locations((7, 7))
    expected = np.eye(49, dtype=bool) | (np.tri(49, dtype=bool) & (np.arange(49) < 9))
    assert np.array_equal(assert_is_tree_pattern(Hierarchy.low_rank(locations, 10), 49), expected)
    assert np.array_equal(assert_is_tree_pattern(Hierarchy.full(locations), 49), np.tri(49, dtype=bool))


def test_maxmin_knots_are_each_the_farthest_point():
    locations = np.random.default_rng(0).uniform(size=(200, 2))
    ordered = locations[Hierarchy.low_rank(locations, 12).order]
    for k in range(1, 11):
        assert np.linalg.norm(ordered[k:, None] - ordered[:k], axis=-1).min(1).argmax() == 0


def test_the_pattern_ignores_order_origin_and_unit():
    locations = grid_locations((23, 17))
    shuffle = torch.randperm(len(locations), generator=torch.Generator().manual_seed(0))
    order = Hierarchy.build(locations, 20).order
    assert torch.equal(shuffle[Hierarchy.build(locations[shuffle], 20).order], order)
    assert torch.equal(Hierarchy.build((locations * 30 + 5e6).float(), 20).order, order)
    assert torch.equal(Hierarchy.build(locations * 1e-3, 20).order, order)


def test_pickles_without_its_caches():
    hierarchy = Hierarchy.build(grid_locations((9, 9)), 10)
    expected = hierarchy.pattern().indices()  # which fills the caches
    pickled = pickle.dumps(hierarchy)
    assert b"Layout" not in pickled
    assert torch.equal(pickle.loads(pickled).pattern().indices(), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0], [1, 1], [2, 0], [1, 1]],), "locations 1 and 3 are equal"),
        (([[0, np.nan]],), "locations holds NaN"),
        ((np.zeros((0, 2)),), r"must be \(n, d\)"),
        (([0, 1], 0), "width is 0"),
        (([0, 1], 2.5), "width is 2.5"),
        (([0, 1], 2, "random"), "knots is 'random'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        Hierarchy.build(*arguments)
