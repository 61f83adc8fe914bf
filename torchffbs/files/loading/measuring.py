"""Loads the values of a record or of a part, each with its instrument."""

import numpy as np

from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.instruments import LACKS_INSTRUMENT, NO_INSTRUMENT
from torchffbs.files.loading.combining import Measurements
from torchffbs.files.source import Source
from torchffbs.files.values.labels import read_labels
from torchffbs.files.values.validity import drop_declared, load_values


def load_measurements(source: Source, arrangement: Arrangement) -> Measurements:
    """Loads the values of all the input's cells, and counts those that are left out in `source.tally`."""
    source.tally.clear()
    values = arrangement.flatten(load_values(arrangement.measured, source.options, source.tally))
    if source.sensor is None or source.instruments is None:
        return Measurements(values, instrument=None)

    sensor = arrangement.align(source.sensor, "sensor")
    label_of_entry, labels = read_labels(sensor)
    positions = np.array(source.instruments.positions(labels), np.int8)
    instrument = arrangement.broadcast(positions[label_of_entry], sensor.dims)

    drop_declared(values, source.options)  # A code for a gap needs no instrument.
    is_unnamed = instrument == NO_INSTRUMENT
    source.tally[LACKS_INSTRUMENT] += int((is_unnamed & np.isfinite(values)).sum())
    values[is_unnamed] = np.nan
    return Measurements(values, instrument)
