"""Parses a table's longitudes and latitudes, with their minutes, seconds and hemispheres."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import role_score, split_units, words
from torchffbs.files.options import ReadOptions
from torchffbs.files.tables.cells import as_text, distinct, is_text
from torchffbs.files.tables.numbers import parse_numbers
from torchffbs.files.values.validity import drop_declared

_NUMBER = r"\d+(?:[.,]\d+)?"
_DEGREES = rf"(?P<degrees>{_NUMBER})(?![\d.,]) *(?:°|º|˚|deg|d|:)?"
_MINUTES = rf" *(?P<minutes>{_NUMBER})(?![\d.,]) *['\u2032\u2019m:]?"
# An s stands for seconds only before a hemisphere. Otherwise it is the hemisphere.
_SECONDS = rf" *(?P<seconds>{_NUMBER}) *(?:[\"\u2033\u201d]|''|s(?= *[NSEW]))?"
# An angle such as 51°56'N or W10 15, with the letter of its hemisphere before or after it.
_ANGLE = re.compile(
    r"(?P<before>[NSEWnsew]?) *(?P<sign>[-+\u2212]?) *"
    rf"{_DEGREES}(?:{_MINUTES}(?:{_SECONDS})?)?"
    r" *(?P<after>[NSEWnsew]?)"
)
# Words in a coordinate's heading that say nothing of its direction.
_FILLER_WORDS = {"deg", "degree", "degrees", "decimal", "dec", "dd", "in", "is"}
# Words in the heading of a column that may hold the hemisphere of the coordinate before it.
_HEMISPHERE_WORDS = {"ns", "ew", "hem", "hemi", "hemisphere", "lat", "lon", "latitude", "longitude", "s", "w"}


class Directions(NamedTuple):
    """The two ways along a coordinate: the one in which degrees are positive, and its opposite."""

    positive: str
    negative: str


EAST_WEST = Directions(positive="east", negative="west")
NORTH_SOUTH = Directions(positive="north", negative="south")


def parse_degrees(
    frame: pd.DataFrame, name: str, *, partner: str, directions: Directions, options: ReadOptions, marks: set[str]
) -> np.ndarray:
    """Returns a column of longitudes or latitudes as degrees east or north.

    Args:
        frame: The rows, indexed by file and line.
        name: The column to parse.
        partner: The column of the other coordinate, whose heading may explain that of `name`.
        directions: `EAST_WEST` for longitudes, and `NORTH_SOUTH` for latitudes.
        options: Supplies `missing` and `decimal`.
        marks: The decimal marks that the table's columns prove.
    """
    cells, has_letters = _as_decimal_degrees(frame[name], directions)
    values = parse_numbers(cells, options, marks, small=True)
    drop_declared(values, options)
    if not has_letters:
        is_negative = _hemispheres_in_next_column(frame, name, directions)
        if is_negative is not None:
            values = np.where(is_negative, -np.abs(values), values)
        elif _heading_reverses_sign(name, partner, directions) and np.nanmax(values) > 0:
            values = -values
    if {"rad", "radian", "radians"} & set(words(name)):
        values = np.degrees(values)
    return values


def _as_decimal_degrees(cells: pd.Series, directions: Directions) -> tuple[pd.Series, bool]:
    """Rewrites 51°56'N and its kin as plain numbers; also returns whether any cell names its hemisphere."""
    if not is_text(cells):
        return cells, False
    codes, labels = distinct(cells)
    if not re.search(r"[^-+\d.,\n]", "\n".join(labels)):
        return cells, False

    positive_letter = directions.positive[0]
    negative_letter = directions.negative[0]
    texts = list(labels)
    has_letters = False
    for position, text in enumerate(texts):
        match = _ANGLE.fullmatch(text)
        if not match:
            continue
        letter = (match["before"] + match["after"]).lower()
        numbers = [float(part.replace(",", ".")) for part in match.group("degrees", "minutes", "seconds") if part]
        if letter not in ("", positive_letter, negative_letter) or max(numbers[1:], default=0) > 60:
            file, line = cells.index[np.argmax(codes == position)]
            raise InputError(
                f"{text!r} in {cells.name}, line {line} of {file}, is not an angle {directions.positive} or "
                f"{directions.negative}; mend it, or check x= and y=."
            )
        angle = sum(number / 60**power for power, number in enumerate(numbers))
        if match["sign"] not in ("", "+") or letter == negative_letter:
            angle = -angle
        texts[position] = f"{angle:.12f}"
        has_letters |= bool(letter)
    return pd.Series(as_text(codes, texts), cells.index, name=cells.name), has_letters


def _hemispheres_in_next_column(frame: pd.DataFrame, name: str, directions: Directions) -> np.ndarray | None:
    """Returns whether each row is south or west, if the column after `name` holds only hemispheres."""
    headings = list(frame)
    if name == headings[-1]:
        return None
    following = headings[headings.index(name) + 1]
    if not is_text(frame[following]) or not _HEMISPHERE_WORDS & set(words(following)):
        return None
    codes, labels = distinct(frame[following])
    spellings = [directions.positive, directions.negative, directions.positive[0], directions.negative[0]]
    if len(labels) > len(spellings):
        return None
    hemispheres = labels.str.lower()
    if not hemispheres.isin(spellings).all():
        return None
    return hemispheres.str.startswith(directions.negative[0]).to_numpy(bool)[codes]


def _direction_words(heading: str) -> list[str]:
    """Returns what a heading says beside naming the coordinate: its units, or else the words after that name."""
    label, units = split_units(heading)
    if units:
        remainder = words(units)
    else:
        remainder = []
        for word in words(label):
            remainder.append(word)
            if role_score(word, "longitude") or role_score(word, "latitude"):
                remainder.clear()
    return [word for word in remainder if word not in _FILLER_WORDS]


def _heading_reverses_sign(heading: str, partner: str, directions: Directions) -> bool:
    """Whether the heading says that positive numbers are west, or south. A stray letter does not."""
    # The comments take longitudes as their example.
    east, west = directions
    _, units = split_units(heading)
    written = _direction_words(heading)
    abbreviations = {east[0]: east, west[0]: west}
    spelt_out = [abbreviations.get(word, word) for word in written]

    # In words: "positive west", "west positive", "negative east" or "east negative".
    if re.search(rf"(?:^|{east} )pos\w* {west}|^{west} pos|^neg\w* {east}|^{east} neg", " ".join(spelt_out)):
        return True
    # In signs: "(+W)" or "(-E)". But "(E/W)" and "(W-E)" only name the axis.
    if re.search(rf"(?i)\+ ?{west[0]}|- ?{east[0]}\w*\)", units + ")") and "/" not in heading:
        return re.search(rf"(?i){west[0]}\w*-{east[0]}", heading) is None
    # As a plain direction: "(°W)" or "lon_W". But "(-W)" says that west is negative.
    if spelt_out != [west] or re.search(r"[-\u2212<]", units):
        return False
    # lat_s may be a start, unless it stands beside lon_e or lon_w.
    may_mean_start = written == ["s"] and not units and not re.search(r"(?i)°|deg", heading)
    return not may_mean_start or _direction_words(partner) in (["e"], ["w"])
