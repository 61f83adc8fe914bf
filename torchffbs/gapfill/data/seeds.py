"""Random numbers that depend on what they are for, and not on which process asks for them or in what order."""

from enum import IntEnum

import numpy as np
import torch


class Use(IntEnum):
    """The uses of one seed in a record that is solved in tiles. Each gets a stream of its own."""

    HOLD_OUT = 0
    NOISE = 1
    FIELDS = 2
    TASKS = 3


class Task(IntEnum):
    """The kinds of task that draw from a generator of their own."""

    PLACE_TERMS = 1
    PIECE = 2
    TARGETS_OF_A_PIECE = 3
    TARGETS_OF_A_TILE = 4


def task_seed(seed: int, task: Task, number: int) -> int:
    """The seed of the task of a kind that has this `number`."""
    return int(np.random.SeedSequence([seed, Use.TASKS, task, number]).generate_state(1)[0])


def task_generator(seed: int, task: Task, number: int, device: str | torch.device = "cpu") -> torch.Generator:
    """The generator of that task."""
    return torch.Generator(device).manual_seed(task_seed(seed, task, number))


def uniform_at(key: tuple[int, ...], steps: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`(steps, columns)` independent numbers between 0 and 1, each a hash of the key, its step and its column."""
    start = np.random.SeedSequence(key).generate_state(1, np.uint64)
    stride = np.uint64(0x9E3779B97F4A7C15)  # the increment of SplitMix64
    of_steps = _mix(start + stride * steps.astype(np.uint64))
    bits = _mix(of_steps[:, None] + stride * columns.astype(np.uint64))
    return ((bits >> np.uint64(12)) + 0.5) / 2**52


def _mix(x: np.ndarray) -> np.ndarray:
    """The output function of the generator SplitMix64, which scrambles 64 bits."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
