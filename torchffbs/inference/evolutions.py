"""Each step's `E` in the arithmetic's form, which with its index lists is about as large as a factor."""

from torch import Tensor

from torchffbs.base.arrays import Shape
from torchffbs.blocks.interface import Arithmetic, Evolution
from torchffbs.geometry.layout import checksum
from torchffbs.models.matrices import Matrix
from torchffbs.models.series import Series


class Evolutions:
    """Converts each distinct matrix once. For a single pass, it holds one only from its first step to its last."""

    def __init__(
        self, series: Series[Matrix], arithmetic: Arithmetic, batch: Shape, like: Tensor, single_pass: bool
    ) -> None:
        self._series, self._arithmetic, self._batch, self._like = series, arithmetic, batch, like
        # A matrix goes by the last step that it leads into, which unlike its id survives a copy.
        last = {id(entry): step for step, entry in enumerate(series.entries)}
        self._last = [last[id(entry)] for entry in series.entries]
        self._held: dict[int, Evolution] = {}
        arithmetic.layout.make_room(len(last))
        if not single_pass:  # equal structures come in a row, and so share their lists
            for step in sorted(last.values(), key=self._checksum):
                self._held[step] = self._convert(step)

    def __getitem__(self, step: int) -> Evolution:
        step = step if self._series.varies else 0
        last = self._last[step]
        if last not in self._held:
            self._held = {later: held for later, held in self._held.items() if later > step}
            self._held[last] = self._convert(step)
        return self._held[last]

    def _checksum(self, step: int) -> int:
        indices = self._series[step].indices
        return 0 if indices is None else checksum(indices)

    def _convert(self, step: int) -> Evolution:
        matrix = self._series[step]
        return self._arithmetic.evolution(matrix.indices, matrix.expanded(self._batch, self._like))
