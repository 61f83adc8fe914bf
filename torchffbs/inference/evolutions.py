"""Each step's `E` in the arithmetic's form, which with its index lists is about as large as a factor."""

from torch import Tensor

from torchffbs.base.arrays import Shape
from torchffbs.blocks.interface import Arithmetic, Evolution
from torchffbs.geometry.layout import checksum
from torchffbs.models.matrices import Matrix
from torchffbs.models.series import Series


class Evolutions:
    """Gives each step's `E` by the step's index, and converts each distinct matrix only once.

    Args:
        series: The model's evolution.
        arithmetic: The back end to convert for.
        batch: The batch shape of the trees.
        like: Has the dtype and device to compute in.
        single_pass: Whether the steps are visited only once, in order. A matrix is then held only from its first step
            to its last.
    """

    def __init__(
        self, series: Series[Matrix], arithmetic: Arithmetic, batch: Shape, like: Tensor, single_pass: bool
    ) -> None:
        self._series = series
        self._arithmetic = arithmetic
        self._batch = batch
        self._like = like
        # A matrix goes by the last step that it leads into, which unlike its id survives a copy.
        last_step_by_id = {id(entry): step for step, entry in enumerate(series.entries)}
        self._last = [last_step_by_id[id(entry)] for entry in series.entries]
        self._held: dict[int, Evolution] = {}
        arithmetic.layout.make_room(len(last_step_by_id))
        if not single_pass:  # equal structures come in a row, and so share their lists
            for step in sorted(last_step_by_id.values(), key=self._checksum):
                self._held[step] = self._convert(step)

    def __getitem__(self, step: int) -> Evolution:
        if not self._series.varies:
            step = 0
        last_step = self._last[step]
        if last_step not in self._held:
            # Only a single pass comes here, and it is done with the matrices whose last step has gone by.
            self._held = {later: held for later, held in self._held.items() if later > step}
            self._held[last_step] = self._convert(step)
        return self._held[last_step]

    def _checksum(self, step: int) -> int:
        """A number that is equal for matrices whose entries lie in the same places."""
        indices = self._series[step].indices
        return 0 if indices is None else checksum(indices)

    def _convert(self, step: int) -> Evolution:
        matrix = self._series[step]
        return self._arithmetic.evolution(matrix.indices, matrix.expanded(self._batch, self._like))
