"""Which values count: the clauses of `keep`, and what a file's own flags mean."""

import operator
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import matches, resolve, role_score, words
from torchffbs.files.options import ReadOptions, listing

_ORDER_RELATIONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_CLAUSE = re.compile(r"\s*(?P<name>[^<>=!]+?)\s*(?P<relation>>=|<=|==|!=|>|<|=)\s*(?P<values>[^<>=!]*[^<>=!\s])\s*")
_UNLESS_DENIED = r"(?<!\bno )(?<!\bnot )(?<!\bnon )\b"  # "Not bad" is not "bad".
# The meanings that reject a value, for a flag whose bits are separate tests, and for one that has levels.
_BAD_BIT = _UNLESS_DENIED + r"(bad|no ?data)\b"
_BAD_LEVEL = _UNLESS_DENIED + r"(bad|no ?data|invalid|rejected|fail|failed|missing( data| value)?$)\b"
# The classes of a mask that are not modelled.
_UNWANTED = _UNLESS_DENIED + r"(land|bad|no ?data|invalid|masked|outside|excluded)\b"


@dataclass(frozen=True)
class Clause:
    """A comparison such as `quality_level>=4`, which says which values count.

    Attributes:
        key: The key in which it was given, `keep` or `mask`.
        name: The variable or column to compare.
        relation: The operator, as written.
        values: What to compare with. With `==` and `!=` there may be several, and they may be words.
    """

    key: str
    name: str
    relation: str
    values: tuple[str, ...]

    @classmethod
    def parse(cls, key: str, text: str) -> "Clause":
        """Splits the text of a comparison, and never evaluates it."""
        match = _CLAUSE.fullmatch(text)
        if not match or (match["relation"] in _ORDER_RELATIONS and np.isnan(_number(match["values"]))):
            raise InputError(f"{key}={text} is not a comparison; write it as '{key}=quality_level>=4', in quotes.")
        values = tuple(value.strip() for value in match["values"].split("|"))
        return cls(key=key, name=match["name"], relation=match["relation"], values=values)

    def __str__(self) -> str:
        return f"{self.name}{self.relation}{'|'.join(self.values)}"

    @property
    def is_order(self) -> bool:
        """Whether the relation is one of order, such as `>=`, and so needs numbers."""
        return self.relation in _ORDER_RELATIONS

    def holds(self, numbers: np.ndarray, flag: xr.DataArray | None = None) -> np.ndarray:
        """Returns whether each number passes. A word stands for the code that has this meaning in `flag`."""
        operands = [_number(value) for value in self.values]
        if flag is not None and flag.dtype == np.float32:
            operands = [float(np.float32(operand)) for operand in operands]
        if self.is_order:
            threshold = operands[0]
            # Unpacking leaves 0.3 as 0.30000000000000004.
            snapped = np.where(_is_close(numbers, threshold), threshold, numbers)
            return _ORDER_RELATIONS[self.relation](snapped, threshold)

        flag_meanings = [] if flag is None else meanings(flag)
        equal = np.zeros(numbers.shape, bool)
        for value, operand in zip(self.values, operands, strict=True):
            if not np.isnan(operand):
                equal |= _is_close(numbers, operand)
            elif flag is not None and value in flag_meanings:
                equal |= has_meaning(flag, numbers, [value])
            else:
                choices = f" or one of {listing(flag_meanings)}" if flag_meanings else ""
                raise InputError(f"{value} in {self.key}= is no value of {self.name}; give a number{choices}.")
        return ~equal if self.relation == "!=" else equal

    def holds_for_text(self, labels: Iterable[str]) -> np.ndarray:
        """Returns whether each label passes. Labels are equal if they are the same text or the same number."""
        operands = [_number(value) for value in self.values]
        equal = np.array([label in self.values or _number(label) in operands for label in labels], bool)
        return ~equal if self.relation == "!=" else equal


def keep_clauses(options: ReadOptions) -> list[Clause]:
    """Returns the clauses of `keep`."""
    if options.keep is None or options.keep == "all":
        return []
    # A slash may also stand within a name or a value, as in "speed (m/s)<40".
    parts = re.findall(r"[^<>=!]+[<>=!]+[^<>=!]*?(?:/(?=[^<>=!]+[<>=!])|$)", options.keep)
    if not parts or "".join(parts) != options.keep:
        parts = [options.keep]
    return [Clause.parse("keep", part.removesuffix("/")) for part in parts]


def mask_clause(mask: str | None) -> Clause | None:
    """Returns the comparison in `mask=lsm==0`, or None for a plain name."""
    if mask and _CLAUSE.fullmatch(mask):
        return Clause.parse("mask", mask)
    return None


def mask_name(mask: str | None, names: Iterable[Hashable]) -> str | None:
    """Returns the variable or column that `mask` refers to."""
    if mask is None or mask == "observed":
        return None
    clause = mask_clause(mask)
    return resolve("mask", clause.name if clause else mask, names)


def codes(variable: xr.DataArray, key: str = "flag_values") -> np.ndarray:
    """Returns `flag_values` or `flag_masks` as numbers, though some files write them as text."""
    attribute = variable.attrs.get(key, ())
    if isinstance(attribute, str):
        attribute = re.findall(r"-?\d+(?:\.\d+)?", attribute)
    return np.ravel(attribute).astype(float)


def meanings(variable: xr.DataArray) -> list[str]:
    """Returns `flag_meanings` if there is one for each code, and otherwise none."""
    attribute = variable.attrs.get("flag_meanings", "")
    if isinstance(attribute, str):
        listed = attribute.replace(",", " ").split()
    else:
        listed = [str(meaning) for meaning in np.ravel(attribute)]
    code_counts = {len(codes(variable, key)) for key in ("flag_values", "flag_masks") if key in variable.attrs}
    return listed if code_counts == {len(listed)} else []


def is_flag(variable: xr.DataArray) -> bool:
    """Whether the variable holds only codes, and not measurements with a few codes among them."""
    if "flag_masks" in variable.attrs:
        return True
    flag_values = codes(variable)
    if len(flag_values) <= 1:
        return False
    if role_score(variable.name, "quality") or role_score(variable.name, "mask"):
        return True
    scale = variable.attrs.get("scale_factor", variable.encoding.get("scale_factor", 1))
    is_scaled = np.any(scale != 1)
    units = str(variable.attrs.get("units", "")).lower()
    has_units = units not in ("", "1", "none", "n/a", "flag", "unitless")
    has_zero_or_one = bool(np.isin(flag_values, (0, 1)).any())
    return has_zero_or_one and not is_scaled and not has_units


def has_meaning(flag: xr.DataArray, numbers: np.ndarray, wanted: list[str]) -> np.ndarray:
    """Returns whether each of the flag's `numbers` has one of the wanted meanings."""
    flag_values = codes(flag)
    bit_masks = codes(flag, "flag_masks").astype(np.int64)
    positions = [position for position, meaning in enumerate(meanings(flag)) if meaning in wanted]
    if not len(bit_masks):
        return np.isin(numbers, flag_values[positions])
    bits = np.nan_to_num(numbers).astype(np.int64)
    has_any = np.zeros(numbers.shape, bool)
    for position in positions:
        masked_bits = bits & bit_masks[position]
        if len(flag_values):
            has_any |= masked_bits == flag_values[position]
        else:
            has_any |= masked_bits != 0
    return has_any & ~np.isnan(numbers)


def bad_meanings(flag: xr.DataArray) -> list[str]:
    """Returns the meanings that call a value bad or absent. A bit for one failed test does not."""
    if not is_flag(flag):
        return []
    pattern = _BAD_BIT if "flag_masks" in flag.attrs else _BAD_LEVEL
    return _meanings_matching(flag, pattern)


def unwanted_meanings(mask: xr.DataArray) -> list[str]:
    """Returns the classes to leave out of a mask that has no class 0 to leave out."""
    return [] if 0 in codes(mask) else _meanings_matching(mask, _UNWANTED)


def flag_coordinates(data: xr.DataArray, options: ReadOptions) -> list[str]:
    """Returns the coordinates that are there only to say which values count."""
    named_by_keep = set()
    for clause in keep_clauses(options):
        named_by_keep.update(matches(clause.name, data.coords))
    names = []
    for name, coordinate in data.coords.items():
        is_only_for_keep = name in named_by_keep and coordinate.ndim > 1 and not _is_position(coordinate)
        if bad_meanings(coordinate) or is_only_for_keep:
            names.append(str(name))
    return names


def _is_position(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate says where the cells lie."""
    roles = ("longitude", "latitude", "x", "y")
    return any(role_score(coordinate.name, role) for role in roles) or "degree" in str(coordinate.attrs.get("units"))


def _meanings_matching(flag: xr.DataArray, pattern: str) -> list[str]:
    return [meaning for meaning in meanings(flag) if re.search(pattern, " ".join(words(meaning)))]


def _is_close(numbers: np.ndarray, operand: float) -> np.ndarray:
    return np.isclose(numbers, operand, rtol=1e-12, atol=0)


def _number(text: str) -> float:
    """Returns the number that a text spells, or NaN."""
    try:
        return float(text)
    except ValueError:
        return float("nan")
