"""How the compiled code sees a forest: its levels, and the cut that shares it among lanes and threads.

`cpp/walk.hpp` explains strands. The cut depends on the forest and the number of lanes, never on the threads.
"""

import ctypes
import functools
import itertools
import math

import torch

from torchffbs.blocks.native import library
from torchffbs.geometry.layout import Layout, Level

_FEWEST_FOR_THREADS = 2**14  # entries of a matrix
# Beyond these widths BLAS is the faster. Path matrices overflow the cache, which is worse where lanes are idle, or
# where a leaf has too few rows to use each entry more than once.
_WIDEST, _WIDEST_AT_WORST = 400, 100
_FEW_ROWS = 3
_ROW_COST = 300  # besides the square of its path, in the same units
_FEW_AND_MANY_THREADS = (2, 16)


class Forest(ctypes.Structure):
    _fields_ = (
        ("levels", ctypes.POINTER(ctypes.c_ssize_t)),
        *((name, ctypes.c_ssize_t) for name in ("depth", "rows", "width", "cut", "parts", "threads")),
        ("parallel", ctypes.c_void_p),
    )


def forest_of(layout: Layout, lanes: int) -> Forest:
    """The description of a layout for one call."""
    levels, parallel = tuple(layout.levels), library.parallel_entry()
    threads = torch.get_num_threads() if parallel and layout.rows * layout.width >= _FEWEST_FOR_THREADS else 1
    cut = choose_cut(levels, lanes)
    return Forest(_table(levels), len(levels), layout.rows, layout.width, *cut, threads, parallel)


def instructions_for(layout: Layout) -> str:
    """The instruction set for a forest. Idle lanes only fill the cache, so few leaves take narrower packs."""
    widest = library.instructions()
    return "avx2" if widest == "avx512" and layout.leaves <= 4 and "avx2" in library.available() else widest


def suits_lanes(layout: Layout) -> bool:
    """Whether lanes across subtrees beat BLAS here."""
    if layout.width <= _WIDEST_AT_WORST:
        return True
    levels = tuple(layout.levels)
    work = sum(level.nodes * _cost(level) for level in levels)
    fills_lanes = _time(levels, 8, choose_cut(levels, 8), threads=1) < work / 3
    return layout.width <= _WIDEST and levels[-1].knots > _FEW_ROWS and fills_lanes


@functools.lru_cache(64)
def _table(levels: tuple[Level, ...]) -> ctypes.Array:
    firsts = itertools.accumulate((level.nodes for level in levels), initial=0)
    rows = [(v.start, first, v.nodes, v.siblings, v.knots, v.above) for v, first in zip(levels, firsts, strict=False)]
    return (ctypes.c_ssize_t * (6 * len(rows)))(*itertools.chain(*rows))


@functools.lru_cache(64)
def choose_cut(levels: tuple[Level, ...], lanes: int) -> tuple[int, int]:
    """The level at which strands start, and how many a parent's children make: good for few threads and many."""
    choices = [
        (depth, min(2**halvings, level.siblings))
        for depth, level in enumerate(levels)
        for halvings in range(level.siblings.bit_length() + 1)
    ]
    return min(choices, key=lambda cut: sum(_time(levels, lanes, cut, threads) for threads in _FEW_AND_MANY_THREADS))


def _cost(level: Level) -> int:
    return level.knots * (level.path**2 + _ROW_COST)


def _time(levels: tuple[Level, ...], lanes: int, choice: tuple[int, int], threads: int) -> float:
    """A rough time for a walk with this cut."""
    depth, parts = choice
    cut, roots = levels[depth], levels[0].nodes
    strands = cut.nodes // cut.siblings * parts
    subtree = sum(level.nodes // cut.nodes * _cost(level) for level in levels[depth:])
    task = sum(map(_cost, levels[:depth])) + math.ceil(cut.siblings / parts) * subtree
    top = sum(level.nodes * _cost(level) for level in levels[:depth]) + strands * cut.above**2
    return task * math.ceil(strands / lanes / threads) + top / roots * math.ceil(roots / lanes / threads)
