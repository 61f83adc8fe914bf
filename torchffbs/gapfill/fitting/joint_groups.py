"""Groups that hold values of all variables near each other, and their composite likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.fitting.composite import CompositeLikelihood, Repeats
from torchffbs.gapfill.fitting.grouping import scattered_groups
from torchffbs.gapfill.fitting.groups import Groups
from torchffbs.gapfill.means.regressors import interleaved, runs
from torchffbs.gapfill.model.family import Evidence
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.working_data import Sites, WorkingData


def joint_groups(data: Sequence[WorkingData], size: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """For each variable, its part of about `count` groups, with up to `size` of its values in each.

    The variables lead in turn, so that a sparse one counts as much as a dense one. The leader's values are scattered as
    for one variable. Every other variable adds the value that is nearest to each of them, at the same step if it can.
    """
    domain = data[0].record.domain
    used = [np.flatnonzero(each.sites.is_used) for each in data]

    def points(variable: int, index: np.ndarray) -> np.ndarray:
        rows, places = np.divmod(index, len(domain.locations))
        in_time = rows // data[variable].record.rows_a_step * domain.extent
        return np.concatenate([domain.locations[places], in_time[..., None]], axis=-1)

    trees = [KDTree(points(variable, index), balanced_tree=False) for variable, index in enumerate(used)]
    parts: list[list[np.ndarray]] = [[] for _ in data]
    for leader, each in enumerate(data):
        led = scattered_groups(domain, each.record.by_step(each.sites.is_used), size, -(-count // len(data)), rng)
        led = np.pad(led, [(0, 0), (0, size - led.shape[1])], constant_values=-1)
        about = points(leader, np.where(led < 0, led[:, :1], led))
        for variable, tree in enumerate(trees):
            parts[variable].append(led if variable == leader else _each_once(used[variable][tree.query(about)[1]]))
    shuffled = rng.permutation(sum(map(len, parts[0])))  # so that the first few stand for all
    return [np.concatenate(of_variable)[shuffled] for of_variable in parts]


def _each_once(index: np.ndarray) -> np.ndarray:
    """Groups with padding in the place of any value that they hold already."""
    index = np.sort(index, axis=1)
    index[:, 1:][index[:, 1:] == index[:, :-1]] = -1
    return index


def joint_likelihood(
    parts: Mapping[int, CompositeLikelihood], data: Sequence[WorkingData], models: Sequence[Model]
) -> CompositeLikelihood:
    """The likelihood of whole groups under a joint model, in which the sites count as exact data.

    Args:
        parts: The likelihood of each variable's part of the groups, by its number. Some variables may have no part.
        data: The data of all variables.
        models: Their models.
    """
    groups = [part.groups for part in parts.values()]

    def side_by_side(arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.hstack(list(arrays))

    variables = np.repeat(list(parts), [each.mean.shape[1] for each in groups])
    rows, columns = map(side_by_side, zip(*(each.where for each in groups), strict=True))
    of_instruments = runs([len(model.noise_variances) for model in models])
    evidence = Evidence._make(map(side_by_side, zip(*(each.evidence for each in groups), strict=True)))
    repeats = np.zeros((2, of_instruments[-1].stop))
    for variable, part in parts.items():
        repeats[:, of_instruments[variable]] = part.repeats
    domains = [each.record.domain for each in data]
    first, *_ = parts.values()
    return replace(
        first,
        groups=Groups(
            where=(rows * len(data) + variables, columns),
            instruments=side_by_side([parts[each].groups.instruments + of_instruments[each].start for each in parts]),
            evidence=evidence._replace(is_exact=np.ones(rows.shape, bool)),
            mean=side_by_side([each.mean for each in groups]),
            sites=Sites._make(map(side_by_side, zip(*(each.sites for each in groups), strict=True))),
            pairs=ValuePairs.of_variables(
                domains[0],
                steps=side_by_side([each.pairs.steps for each in groups]),
                places=columns,
                variables=variables,
                station_scales=[domain.own.scale if domain.own else None for domain in domains],
                own_waves=_own_waves(models, data[0].record.clock),
            ),
        ),
        repeats=Repeats(*repeats),
        uses=sum(part.uses for part in parts.values()),
        count=sum(part.count for part in parts.values()),
    )


def _own_waves(models: Sequence[Model], clock: Clock) -> np.ndarray:
    """`(T k, 2 J)`: the waves of the places' own cycles with their sds, in columns that no two variables share."""
    waves = [each.mean.own_waves(clock) * np.sqrt(each.places.cycle_variance * each.mean.cell_means) for each in models]
    return interleaved(np.split(scipy.linalg.block_diag(*waves), len(waves)))
