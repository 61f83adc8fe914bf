"""Which values count: the clauses of ``keep``, and what a file's own flags mean."""

import operator
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import fit, matches, resolve, words
from torchffbs.files.options import ReadOptions, listing

_ORDERS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_CLAUSE = re.compile(r"\s*([^<>=!]+?)\s*(>=|<=|==|!=|>|<|=)\s*([^<>=!]*[^<>=!\s])\s*")
_UNLESS_DENIED = r"(?<!\bno )(?<!\bnot )(?<!\bnon )\b"
_BAD_BIT = _UNLESS_DENIED + r"(bad|no ?data)\b"
_BAD_LEVEL = _UNLESS_DENIED + r"(bad|no ?data|invalid|rejected|fail|failed|missing( data| value)?$)\b"
_UNWANTED = _UNLESS_DENIED + r"(land|bad|no ?data|invalid|masked|outside|excluded)\b"


@dataclass(frozen=True)
class Clause:
    """A comparison such as ``quality_level>=4``. With ``==`` and ``!=``, ``values`` may be several, and words."""

    key: str
    name: str
    relation: str
    values: tuple[str, ...]

    @classmethod
    def parse(cls, key: str, text: str) -> "Clause":
        """Splits the text, and never evaluates it."""
        found = _CLAUSE.fullmatch(text)
        if not found or (found[2] in _ORDERS and np.isnan(_number(found[3]))):
            raise InputError(f"{key}={text} is not a comparison; write it as '{key}=quality_level>=4', in quotes.")
        return cls(key, found[1], found[2], tuple(value.strip() for value in found[3].split("|")))

    def holds(self, numbers: np.ndarray, flag: xr.DataArray | None = None) -> np.ndarray:
        """Compares numbers. A word stands for the code that has this meaning in ``flag``."""
        if flag is not None and flag.dtype == np.float32:
            wanted = [float(np.float32(_number(value))) for value in self.values]
        else:
            wanted = [_number(value) for value in self.values]
        if self.relation in _ORDERS:
            # Unpacking leaves 0.3 as 0.30000000000000004.
            return _ORDERS[self.relation](
                np.where(np.isclose(numbers, wanted[0], 1e-12, 0), wanted[0], numbers), wanted[0]
            )
        equal, known = np.zeros(numbers.shape, bool), [] if flag is None else meanings(flag)
        for value, number in zip(self.values, wanted, strict=True):
            if not np.isnan(number):
                equal |= np.isclose(numbers, number, 1e-12, 0)
            elif flag is not None and value in known:
                equal |= has_meaning(flag, numbers, [value])
            else:
                choices = f" or one of {listing(known)}" if known else ""
                raise InputError(f"{value} in {self.key}= is no value of {self.name}; give a number{choices}.")
        return ~equal if self.relation == "!=" else equal

    def holds_for_text(self, labels: Iterable[str]) -> np.ndarray:
        """Compares labels, which are equal if they are the same text or the same number."""
        numbers = [_number(value) for value in self.values]
        equal = np.array([label in self.values or _number(label) in numbers for label in labels], bool)
        return ~equal if self.relation == "!=" else equal

    @property
    def is_order(self) -> bool:
        """Whether it needs numbers."""
        return self.relation in _ORDERS


def keep_clauses(options: ReadOptions) -> list[Clause]:
    """Returns the clauses of ``keep``."""
    if options.keep in (None, "all"):
        return []
    # A slash may also stand within a name or a value, as in "speed (m/s)<40".
    parts = re.findall(r"[^<>=!]+[<>=!]+[^<>=!]*?(?:/(?=[^<>=!]+[<>=!])|$)", str(options.keep))
    if "".join(parts) != options.keep or not parts:
        parts = [str(options.keep)]
    return [Clause.parse("keep", part.removesuffix("/")) for part in parts]


def mask_clause(mask: str | None) -> Clause | None:
    """Returns the comparison in ``mask=lsm==0``, or None for a plain name."""
    return Clause.parse("mask", mask) if mask and _CLAUSE.fullmatch(mask) else None


def mask_name(mask: str | None, names: Iterable[Hashable]) -> str | None:
    """Returns the variable or column that ``mask`` refers to."""
    if mask is None or mask == "observed":
        return None
    clause = mask_clause(mask)
    return resolve("mask", clause.name if clause else mask, names)


def codes(variable: xr.DataArray, key: str = "flag_values") -> np.ndarray:
    """Returns ``flag_values`` or ``flag_masks`` as numbers, though some files write them as text."""
    given = variable.attrs.get(key, ())
    numbers = np.ravel(re.findall(r"-?\d+(?:\.\d+)?", given) if isinstance(given, str) else given)
    return numbers.astype(float)


def meanings(variable: xr.DataArray) -> list[str]:
    """Returns ``flag_meanings``, if there is one for each code."""
    given = variable.attrs.get("flag_meanings", "")
    found = given.replace(",", " ").split() if isinstance(given, str) else [*map(str, np.ravel(given))]
    counts = {len(codes(variable, key)) for key in ("flag_values", "flag_masks") if key in variable.attrs}
    return found if counts == {len(found)} else []


def is_flag(variable: xr.DataArray) -> bool:
    """Whether the variable holds only codes, and not measurements with a few codes among them."""
    if "flag_masks" in variable.attrs:
        return True
    own = codes(variable)
    scaled = np.any(variable.attrs.get("scale_factor", variable.encoding.get("scale_factor", 1)) != 1)
    has_units = str(variable.attrs.get("units", "")).lower() not in ("", "1", "none", "n/a", "flag", "unitless")
    named = fit(variable.name, "quality") or fit(variable.name, "mask")
    return len(own) > 1 and bool(named or (np.isin(own, (0, 1)).any() and not scaled and not has_units))


def has_meaning(flag: xr.DataArray, numbers: np.ndarray, wanted: list[str]) -> np.ndarray:
    """Whether each of the flag's ``numbers`` has one of the wanted meanings."""
    values, masks = codes(flag), codes(flag, "flag_masks").astype(np.int64)
    chosen = [position for position, meaning in enumerate(meanings(flag)) if meaning in wanted]
    if not len(masks):
        return np.isin(numbers, values[chosen])
    found, bits = np.zeros(numbers.shape, bool), np.nan_to_num(numbers).astype(np.int64)
    for position in chosen:
        part = bits & masks[position]
        found |= part == values[position] if len(values) else part != 0
    return found & ~np.isnan(numbers)


def bad_meanings(flag: xr.DataArray) -> list[str]:
    """Returns the meanings that call a value bad or absent. A bit for one failed test does not."""
    return _matching(flag, _BAD_BIT if "flag_masks" in flag.attrs else _BAD_LEVEL) if is_flag(flag) else []


def unwanted_meanings(mask: xr.DataArray) -> list[str]:
    """Returns the classes to leave out of a mask that has no class 0 to leave out."""
    return [] if 0 in codes(mask) else _matching(mask, _UNWANTED)


def flag_coordinates(data: xr.DataArray, options: ReadOptions) -> list[str]:
    """Returns the coordinates that are there only to say which values count."""
    named = {name for clause in keep_clauses(options) for name in matches(clause.name, data.coords)}
    return [
        str(name)
        for name, coordinate in data.coords.items()
        if bad_meanings(coordinate) or (name in named and coordinate.ndim > 1 and not _locates(coordinate))
    ]


def _locates(coordinate: xr.DataArray) -> bool:
    roles = ("longitude", "latitude", "x", "y")
    return any(fit(coordinate.name, role) for role in roles) or "degree" in str(coordinate.attrs.get("units"))


def _matching(flag: xr.DataArray, pattern: str) -> list[str]:
    return [meaning for meaning in meanings(flag) if re.search(pattern, " ".join(words(meaning)))]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return float("nan")
