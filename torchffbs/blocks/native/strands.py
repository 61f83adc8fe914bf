"""How the compiled code sees a forest: its levels, and the cut that shares it among lanes and threads.

A *strand* is a run of siblings with all their descendants, which one lane of a vector instruction works on;
`cpp/walk.hpp` says more. The cut depends on the forest and the number of lanes, never on the threads.
"""

import ctypes
import functools
import math
from typing import NamedTuple

import torch

from torchffbs.blocks.native import library
from torchffbs.geometry.layout import Layout, Level

_FEWEST_FOR_THREADS = 2**14  # entries of a matrix, below which one thread does all the work
_WIDEST = 400  # beyond this width BLAS is the faster, since the path matrices overflow the cache
_WIDEST_AT_WORST = 100  # the limit where lanes are idle, or where leaves have few rows
_FEW_ROWS = 3  # of a leaf: too few to use each entry of a path matrix more than once
_TYPICAL_LANES = 8  # for which `suits_lanes` judges a forest, whatever the processor has
_FEW_LEAVES = 4  # so many leave most lanes of AVX-512 idle
_ROW_COST = 300  # besides the square of its path, in the same units
_FEW_AND_MANY_THREADS = (2, 16)  # a cut should suit both, since it may not depend on the real number


class Cut(NamedTuple):
    """Where a forest is cut into strands."""

    depth: int  # the level at which strands start
    parts: int  # how many strands a parent's children make


class _CompiledLevel(ctypes.Structure):
    """`Level` in `cpp/walk.hpp`."""

    _fields_ = (
        ("start", ctypes.c_ssize_t),
        ("first_node", ctypes.c_ssize_t),
        ("nodes", ctypes.c_ssize_t),
        ("siblings", ctypes.c_ssize_t),
        ("knots", ctypes.c_ssize_t),
        ("above", ctypes.c_ssize_t),
    )


class Forest(ctypes.Structure):
    """`Forest` in `cpp/walk.hpp`."""

    _fields_ = (
        ("levels", ctypes.POINTER(_CompiledLevel)),
        ("depth", ctypes.c_ssize_t),
        ("rows", ctypes.c_ssize_t),
        ("width", ctypes.c_ssize_t),
        ("cut", ctypes.c_ssize_t),
        ("parts", ctypes.c_ssize_t),
        ("threads", ctypes.c_ssize_t),
        ("parallel", ctypes.c_void_p),
    )


def forest_of(layout: Layout, lanes: int) -> Forest:
    """A layout as the compiled code takes it, with the cut and the threads for one call."""
    levels = tuple(layout.levels)
    parallel = library.parallel_entry()
    is_large = layout.rows * layout.width >= _FEWEST_FOR_THREADS
    threads = torch.get_num_threads() if parallel and is_large else 1
    cut_depth, parts = choose_cut(levels, lanes)
    return Forest(
        levels=_compiled_levels(levels),
        depth=len(levels),
        rows=layout.rows,
        width=layout.width,
        cut=cut_depth,
        parts=parts,
        threads=threads,
        parallel=parallel,
    )


def instructions_for(layout: Layout) -> str:
    """The instruction set for a forest. Idle lanes only fill the cache, so few leaves take narrower packs."""
    widest = library.instructions()
    if widest == "avx512" and layout.leaves <= _FEW_LEAVES and "avx2" in library.available():
        return "avx2"
    return widest


def suits_lanes(layout: Layout) -> bool:
    """Whether the compiled code, with its lanes across subtrees, beats BLAS on a forest."""
    if layout.width <= _WIDEST_AT_WORST:
        return True
    levels = tuple(layout.levels)
    time_without_lanes = sum(level.nodes * _node_cost(level) for level in levels)
    cut = choose_cut(levels, _TYPICAL_LANES)
    fills_lanes = _walk_time(levels, _TYPICAL_LANES, cut, threads=1) < time_without_lanes / 3
    return layout.width <= _WIDEST and levels[-1].knots > _FEW_ROWS and fills_lanes


@functools.lru_cache(64)
def _compiled_levels(levels: tuple[Level, ...]) -> ctypes.Array:
    """The levels as the array that a `Forest` points to."""
    array = (_CompiledLevel * len(levels))()
    first_node = 0
    for depth, level in enumerate(levels):
        array[depth] = _CompiledLevel(
            start=level.start,
            first_node=first_node,
            nodes=level.nodes,
            siblings=level.siblings,
            knots=level.knots,
            above=level.above,
        )
        first_node += level.nodes
    return array


@functools.lru_cache(64)
def choose_cut(levels: tuple[Level, ...], lanes: int) -> Cut:
    """The cut with the shortest estimated time, on few threads and on many together."""
    candidates = []
    for depth, level in enumerate(levels):
        for halvings in range(level.siblings.bit_length() + 1):
            candidates.append(Cut(depth, parts=min(2**halvings, level.siblings)))

    def total_time(cut: Cut) -> float:
        return sum(_walk_time(levels, lanes, cut, threads) for threads in _FEW_AND_MANY_THREADS)

    return min(candidates, key=total_time)


def _node_cost(level: Level) -> int:
    """The rough work on one node of a level."""
    return level.knots * (level.path**2 + _ROW_COST)


def _walk_time(levels: tuple[Level, ...], lanes: int, cut: Cut, threads: int) -> float:
    """The rough time of one walk through a forest with this cut, in the units of `_node_cost`."""
    depth, parts = cut
    cut_level = levels[depth]
    above_cut = levels[:depth]

    # A strand repeats the work on its path above the cut, and then takes its share of the siblings' subtrees.
    strands = cut_level.nodes // cut_level.siblings * parts
    path_cost = sum(_node_cost(level) for level in above_cut)
    subtree_cost = sum(level.nodes // cut_level.nodes * _node_cost(level) for level in levels[depth:])
    strand_cost = path_cost + math.ceil(cut_level.siblings / parts) * subtree_cost
    strands_time = strand_cost * math.ceil(strands / lanes / threads)

    # The levels above the cut come last, with the sum of what the strands hand up. Only whole trees share that work.
    roots = levels[0].nodes
    top_cost = sum(level.nodes * _node_cost(level) for level in above_cut) + strands * cut_level.above**2
    top_time = top_cost / roots * math.ceil(roots / lanes / threads)
    return strands_time + top_time
