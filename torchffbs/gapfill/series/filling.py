"""Puts the median into the gaps of the measurements."""

from typing import NamedTuple

import numpy as np

from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.results import type_of_filled
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.outputs import Output
from torchffbs.gapfill.series.gap_lengths import gap_lengths
from torchffbs.gapfill.series.measurements import reference_measurements


class GappySeries(NamedTuple):
    """The measurements of one output, and which of their gaps are to be filled.

    Attributes:
        measurements: `(T, n)`, with NaN in the gaps.
        is_to_fill: `(T, n)`: true in the gaps that are short enough.
        input_type: The type of the input's numbers.
    """

    measurements: np.ndarray
    is_to_fill: np.ndarray
    input_type: np.dtype

    @classmethod
    def of(cls, observations: Observations, output: Output, model: JointModel) -> "GappySeries":
        """What was read of a record, or of a part of one, with all its gaps to be filled."""
        measurements = reference_measurements(observations, output, model)
        return cls(measurements, np.isnan(measurements), input_type=observations.results.arrangement.data.dtype)

    def only_where(self, is_short: np.ndarray) -> "GappySeries":
        """The series with its other gaps left open."""
        return self._replace(is_to_fill=self.is_to_fill & is_short)

    def filled(self, median: np.ndarray) -> dict[str, np.ndarray]:
        """The results `filled` and `is_filled`."""
        filled = np.where(self.is_to_fill, median, self.measurements)
        dtype = type_of_filled(self.input_type, median.dtype)
        return {"filled": filled.astype(dtype, copy=False), "is_filled": self.is_to_fill.astype(np.int8)}


def whole_series(observations: Observations, output: Output, model: JointModel, longest_gap: int | None) -> GappySeries:
    """The series of a record that is held whole, in which gaps of up to `longest_gap` steps are to be filled."""
    series = GappySeries.of(observations, output, model)
    if longest_gap is None:
        return series
    steps = np.arange(len(series.measurements))
    recorded = observations.results.arrangement.timeline.num_steps
    lengths = gap_lengths(steps, [(steps, ~series.is_to_fill)], recorded)
    return series.only_where(lengths <= longest_gap)
