"""How far a long computation has come, for whoever watches it.

Code says how much of its own work is done, and hands a `part` of that work to what it calls. So a solver need not know
what its solve is a part of. Without a watcher, all of this does nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Watcher = Callable[[float], object]  # gets the share of the work that is done
Item = TypeVar("Item")
Result = TypeVar("Result")

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(watcher: Watcher | None) -> Iterator[None]:
    """Tell `watcher` how far the work within has come."""
    outer = _watcher.get()
    _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.set(outer)


def advance(done: float) -> None:
    """Say what share of the current work is done."""
    if watcher := _watcher.get():
        watcher(min(max(done, 0.0), 1.0))


@contextmanager
def part(start: float, stop: float) -> Iterator[None]:
    """Let the work within stand for the shares from `start` to `stop` of the current work."""
    outer = _watcher.get()
    with watched(outer and (lambda done: outer(start + done * (stop - start)))):
        yield
        advance(1.0)


def each(items: Sequence[Item], work: Callable[[Item], Result]) -> list[Result]:
    """The results of `work` on each item, which is an equal part of the current work."""
    results = []
    for done, item in enumerate(items):
        with part(done / len(items), (done + 1) / len(items)):
            results.append(work(item))
    return results
