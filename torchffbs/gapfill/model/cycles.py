"""The yearly and daily cycles of the mean."""

import numpy as np

from torchffbs.gapfill.data.record import Record

STEPS_PER_TERM = 4  # with data, for each coefficient that a cell might get
_HARMONICS = (1, 2)  # the second gives a cycle its asymmetry
_LEAST_CYCLES = 1.95  # one cycle alone cannot be told from weather; two, less a rounding
_LEAST_STEPS_A_WAVE = 3  # with fewer, a wave's phase is lost
_WORST_CONDITION = 10  # of the design; summers alone, or one reading a day, cannot tell a wave from the other terms


def cycle_basis(record: Record, values: np.ndarray) -> np.ndarray:
    """`(T, K)`: a constant, and each harmonic of the year and of the day that the `(T, n)` values can show."""
    columns = [np.ones(len(values))]
    days = record.days
    if record.year_fraction is None or days is None or len(days) == 1:
        return np.stack(columns, axis=1)

    has_data = ~np.isnan(values).all(axis=1)
    step = days[1] - days[0]
    span = np.ptp(days[has_data]) + step
    for harmonic in _HARMONICS:
        for phase, period in ((record.year_fraction, 365.0), (days, 1.0)):
            angle = 2 * np.pi * harmonic * phase
            waves = [np.cos(angle), np.sin(angle)]
            design = np.stack([*columns, *waves], axis=1)[has_data]
            is_long = span >= _LEAST_CYCLES * period
            is_ample = len(design) >= STEPS_PER_TERM * design.shape[1]
            is_resolved = _LEAST_STEPS_A_WAVE * harmonic * step <= period
            if is_long and is_ample and is_resolved and np.linalg.cond(design) < _WORST_CONDITION:
                columns += waves
    return np.stack(columns, axis=1)
