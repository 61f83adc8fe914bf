"""Tells what each column of a long-form table is for."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import (
    explanatory_names,
    matches,
    require_other_than,
    require_other_than_sensor,
    resolve,
    role_score,
    single_candidate,
    split_sensor,
)
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.tables.cells import sample
from torchffbs.files.tables.coordinates import find_places
from torchffbs.files.tables.numbers import looks_numeric
from torchffbs.files.tables.time_columns import find_time_columns
from torchffbs.files.values.flags import keep_clauses, mask_name

# The roles in which a column of numbers holds no measurements.
_LABEL_ROLES = ("station", "mask", "year", "month", "day", "day_of_year", "hour", "x", "y")


@dataclass(frozen=True)
class ColumnRoles:
    """The headings of the columns that the model uses.

    Attributes:
        x: The longitude, or a projected x.
        y: The latitude, or a projected y.
        times: The column for each part of the time, such as `date` or `hour`. Empty if there is no time.
        value: The measurements.
        mask: The column that says which places to model, if any.
        error: The stated error of each measurement, if any.
        error_key: What kind of error that is: `error_variance` or `error_sd`.
        explanatory: The covariates and the exposure, under the keys of `Source.companions`.
        sensor: The column that names each measurement's instrument, if any.
        trusted: The instrument that the key `sensor` names after its colon, if any.
    """

    x: str
    y: str
    times: dict[str, str]
    value: str
    mask: str | None
    error: str | None
    error_key: str
    explanatory: dict[str, str]
    sensor: str | None
    trusted: str | None


def find_roles(frame: pd.DataFrame, options: Sequence[ReadOptions]) -> list[ColumnRoles]:
    """Finds the columns of each variable from its keys, and failing those from their headings and cells.

    The variables share their place, their time, their mask and their sensor.
    """
    shared = options[0]
    x, y = find_places(frame, shared)
    sensor, trusted = split_sensor(shared.sensor, frame) if shared.sensor else (None, None)
    claimed = [x, y, *_claimed_columns(frame, options[1:])]
    if sensor is not None:
        claimed.append(sensor)
    times = find_time_columns(frame.drop(columns=claimed), shared)
    mask = mask_name(shared.mask, frame)

    all_roles = []
    for own in options:
        error_key = "error_variance" if own.error_sd is None else "error_sd"
        wanted_error = getattr(own, error_key)
        error = resolve(error_key, wanted_error, frame) if wanted_error else None
        explanatory = explanatory_names(own, frame)

        taken = {x, y, mask, error, *times.values()}
        free = [name for name in frame if name not in taken]
        if own.variable is not None:
            value = resolve("variable", own.variable, free)
        else:
            candidates = [name for name in free if name not in (sensor, *explanatory.values())]
            value = _guess_value_column(frame, candidates, own)
        require_other_than(value, explanatory)
        require_other_than_sensor(value, sensor)
        roles = ColumnRoles(
            x=x,
            y=y,
            times=times,
            value=value,
            mask=mask,
            error=error,
            error_key=error_key,
            explanatory=explanatory,
            sensor=sensor,
            trusted=trusted,
        )
        all_roles.append(roles)
    return all_roles


def _claimed_columns(frame: pd.DataFrame, options: Sequence[ReadOptions]) -> list[str]:
    """Returns the columns that some variables name as their values or their errors."""
    claimed = []
    for own in options:
        for wanted in (own.variable, own.error_variance, own.error_sd):
            if wanted:
                claimed += matches(wanted, frame)
    return claimed


def _guess_value_column(frame: pd.DataFrame, candidates: list[str], options: ReadOptions) -> str:
    """Returns the one candidate that holds measurements, or raises if there are none or several."""
    numeric = [name for name in candidates if looks_numeric(frame[name], options)]
    measured = [name for name in numeric if not _is_label(frame, name, options)]
    flags = []
    for clause in keep_clauses(options):
        flags += [name for name in matches(clause.name, measured) if role_score(name, "quality")]
    measured = [name for name in measured if name not in flags]
    value = single_candidate(measured, "the variable", "variable")
    if value is None:
        raise InputError(f"No column among {listing(frame)} holds measurements; name one with variable=.")
    return value


def _is_label(frame: pd.DataFrame, name: str, options: ReadOptions) -> bool:
    """Whether a column of numbers gives stations, times or places, and no measurements."""
    score = max(role_score(name, role) for role in _LABEL_ROLES)
    if score == 1:
        # A word in a longer name is not enough: s.index is a label, and heat_index is not.
        return all(cell.isdigit() for cell in sample(frame[name], options))
    return score == 2
