"""Tells which instrument made the measurement in each row of a table."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.files.coordinates.names import split_units
from torchffbs.files.instruments import InstrumentNames, plain_label
from torchffbs.files.options import ReadOptions
from torchffbs.files.tables.cells import distinct, missing_words
from torchffbs.files.tables.roles import ColumnRoles
from torchffbs.files.tables.row_index import INSTRUMENT_DIM


class RowInstruments(NamedTuple):
    """The instruments that measured one variable of a table.

    Attributes:
        instruments: The names of those that have a value.
        of_row: `(rows,)`. The position of each row's instrument among the names, or `NO_INSTRUMENT`.
    """

    instruments: InstrumentNames
    of_row: np.ndarray

    @classmethod
    def read(
        cls, frame: pd.DataFrame, roles: ColumnRoles, has_value: np.ndarray, options: ReadOptions
    ) -> "RowInstruments":
        """Reads the column `roles.sensor`, given whether each row has a value of the variable."""
        codes, cells = distinct(frame[roles.sensor])
        gaps = missing_words(options)
        labels = ["" if cell.lower() in gaps else plain_label(cell) for cell in cells]
        with_values = [labels[code] for code in np.unique(codes[has_value])]
        variable, _ = split_units(roles.value)
        instruments = InstrumentNames.from_labels(str(roles.sensor), with_values, roles.trusted, variable)
        return cls(instruments, of_row=np.array(instruments.positions(labels))[codes])

    @property
    def sensor(self) -> xr.DataArray:
        """The names, as the labels along the instruments' dimension of the table's array."""
        return xr.DataArray(list(self.instruments.names), dims=INSTRUMENT_DIM, name=self.instruments.key)
