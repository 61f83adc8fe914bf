"""Part a record into the data that were used and the outliers that were left out, for the figure of the posterior."""

import numpy as np

from torchffbs.files.output.left_out import LeftOut
from torchffbs.files.output.overview import Overview
from torchffbs.files.output.results import ResultLayout
from torchffbs.gapfill.fitting.fit import RecordFit
from torchffbs.gapfill.model.outputs import Output
from torchffbs.gapfill.tiles.screening import Outliers


def split_whole(fit: RecordFit, output: Output, results: ResultLayout) -> tuple[np.ndarray, LeftOut]:
    """The `(T, n)` values of an output that were used, averaged over any instruments, and its outliers."""
    own = fit.data[output.first]
    used = [data.record.mean_by_step(data.record.without(own.outliers).values) for data in fit.data]
    rows, columns = np.nonzero(own.outliers)
    values = output.measured([data.record.values[rows, columns] for data in fit.data])
    steps = rows // own.record.rows_a_step
    return output.measured(used), LeftOut.at(results, steps, columns, values)


def split_overview(
    data: np.ndarray, outliers: Outliers, output: Output, *, overview: Overview, results: ResultLayout
) -> tuple[np.ndarray, LeftOut]:
    """An output's `data` at the entries of an overview, with gaps in place of outliers, and those at its steps."""
    own = outliers.some(outliers.variables == output.first)
    left_out = LeftOut.at(results, own.steps, own.columns, own.values).within(overview.steps, overview.columns)
    if output.circle:  # The outliers hold the sine, and the data the direction.
        left_out = left_out._replace(values=data[left_out.steps, left_out.columns])
    listed = left_out.some(left_out.columns >= 0)
    used = data.copy()
    used[listed.steps, listed.columns] = np.nan
    return used, left_out
