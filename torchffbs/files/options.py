"""The keys that settle what a file leaves open, and how keys and names are written in messages."""

import math
import re
import shlex
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, fields

from torchffbs.errors import InputError

_NOT_TEXT = ("time_step", "missing", "angle")  # The other keys are always text.


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. Every field may be left out when the file is unambiguous.

    Attributes:
        variable: The variable or column to model.
        mask: A variable or column that is non-zero on the cells to model, `observed`, or a file of polygons.
        time: The time axis or column; `date+hour` joins columns, and `none` means that there is none.
        x: The axis or column of longitude, or of projected x.
        y: The axis or column of latitude, or of projected y.
        select: One level, group of rows or sheet, as `depth:10` or `sheet:2020/species:O3`.
        time_step: The model's step, as `6h`, `1d` or `1month`. Times in one step are combined.
        missing: Values that mean missing, as `-999` or `-999|M`; `none` takes every number for data.
        error_variance: A variable or column with the variance of each measurement.
        date_order: `dmy`, `mdy` or `ymd`.
        decimal: `point` or `comma`.
        encoding: The encoding of a text file, as `cp1250`.
        keep: Which values count, as `quality_level>=4`; clauses join with `/`, and `all` ignores flags.
        error_sd: A variable or column with the standard deviation of each measurement.
        region: The edges `WEST:EAST:SOUTH:NORTH` of the part to read.
        period: The times `FIRST:LAST` to read.
        places: The station list of a table that has a column for each station.
        covariates: Variables or columns that may explain the data, as `elevation+distance_to_coast`.
        exposure: The variable or column with the population, or the number of trials, behind each count.
        sensor: What names each value's instrument, and perhaps the one to trust, as `platform` or `platform:A`.
        angle: Whether the variable is an angle, whose repeats are averaged as directions. None asks for a guess.
        times: The times of the results: those `given`, or `all` steps, with those that the input skips.
    """

    variable: str | None = None
    mask: str | None = None
    time: str | None = None
    x: str | None = None
    y: str | None = None
    select: str | None = None
    time_step: str | float | None = None
    missing: str | float | None = None
    error_variance: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    keep: str | None = None
    error_sd: str | None = None
    region: str | None = None
    period: str | None = None
    places: str | None = None
    covariates: str | None = None
    exposure: str | None = None
    sensor: str | None = None
    angle: bool | None = False
    times: str | None = "given"

    def __post_init__(self) -> None:
        # A command line hands over variable=2020 as a number.
        for key in fields(self):
            value = getattr(self, key.name)
            if value is not None and key.name not in _NOT_TEXT:
                object.__setattr__(self, key.name, str(value))
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"date_order={self.date_order} is not known; use dmy, mdy or ymd.")
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"decimal={self.decimal} is not known; use point or comma.")
        if self.times not in (None, "given", "all"):
            raise InputError(f"times={self.times} is not known; use given or all, or name the time axis with time=.")
        if self.error_sd is not None and self.error_variance is not None:
            raise InputError("error_sd= and error_variance= say the same thing; give only one of them.")
        # These two are parsed here only so that a mistake is reported before any file is opened.
        self.selection()
        if self.region is not None:
            self.edges()

    def edges(self) -> tuple[float, float, float, float]:
        """Returns the west, east, south and north edges of `region`."""
        with suppress(ValueError):
            west, east, south, north = map(float, str(self.region).split(":"))
            if south <= north and math.isfinite(west + east + south + north):
                return west, east, south, north
        raise InputError(f"region={self.region} is not WEST:EAST:SOUTH:NORTH; write it as region=-6:0:34:38.")

    def selection(self) -> dict[str, str]:
        """Returns `select` as a mapping from names to values."""
        if self.select is None:
            return {}
        selection = {}
        # A value may hold a slash, so only one that is followed by NAME: starts a new choice.
        for choice in re.split(r"/(?=[^/:]+:)", self.select):
            name, _, value = choice.partition(":")
            if not name or not value:
                raise InputError(f"select={self.select} is not NAME:VALUE; write it as select=depth:10.")
            selection[name.strip()] = value.strip()
        return selection

    @property
    def trusts_numbers(self) -> bool:
        """Whether `missing` says that suspicious numbers are data."""
        return "none" in self.missing_words()

    def missing_words(self) -> list[str]:
        """Returns the entries of `missing`, in lower case."""
        if self.missing is None:
            return []
        return [word.strip() for word in str(self.missing).lower().split("|")]


def listing(names: Iterable[object], most: int = 12) -> str:
    """Joins names for a one-line message, and only counts those after the first `most`."""
    labels = [" ".join(str(name).split())[:80] for name in names]
    text = ", ".join(labels[:most])
    if len(labels) > most:
        text += f" and {len(labels) - most} more"
    return text or "none"


def as_typed(key: str, value: object) -> str:
    """Writes `key=value` for a message, in quotes if a shell would need them."""
    text = f"{key}={value}"
    return text if re.fullmatch(r"[\w=:./+,@%-]+", text) else shlex.quote(text)


def first_line(error: BaseException) -> str:
    """Shortens another library's error, to be quoted in a one-line message."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0][:120].rstrip(".")
