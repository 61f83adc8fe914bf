"""Reads a table's coordinates, and tells which rows are at one place."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import fit, only, split_units, words
from torchffbs.files.coordinates.projection import are_true_degrees
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.tables.cells import as_text, distinct, group_rows, is_text
from torchffbs.files.tables.numbers import parse_numbers
from torchffbs.files.tables.sheets import place_columns
from torchffbs.files.values.validity import drop_declared

_PART = r"(\d+(?:[.,]\d+)?)"
_DEGREES = rf"{_PART}(?![\d.,]) *(?:°|º|˚|deg|d|:)?"
_MINUTES = rf" *{_PART}(?![\d.,]) *['\u2032\u2019m:]?"
_SECONDS = rf" *{_PART} *(?:[\"\u2033\u201d]|''|s(?= *[NSEW]))?"
_ANGLE = re.compile(rf"([NSEWnsew]?) *([-+\u2212]?) *{_DEGREES}(?:{_MINUTES}(?:{_SECONDS})?)? *([NSEWnsew]?)")
_FILLERS = {"deg", "degree", "degrees", "decimal", "dec", "dd", "in", "is"}
_NEAR = 0.1  # Degrees. Rounding to one decimal moves a station by less.


def find_places(frame: pd.DataFrame, options: ReadOptions) -> tuple[str, str]:
    """Returns the names of the x and y columns."""
    x, y = place_columns(frame, options)
    if not x:
        raise InputError(f"The coordinates are unclear among {listing(frame)}; name them with x= and y=.")
    return str(only(x, "the longitude or x", "x")), str(only(y, "the latitude or y", "y"))


def read_places(frame: pd.DataFrame, x: str, y: str, options: ReadOptions, marks: set[str]) -> dict[str, xr.Variable]:
    """Returns each row's x and y, as degrees east and north if they are longitude and latitude."""
    spherical, found = are_true_degrees(x, y), {}
    for name, other, forward, backward in ((x, y, "east", "west"), (y, x, "north", "south")):
        label, units = split_units(name)
        cells, lettered = _decimal_degrees(frame[name], forward, backward) if spherical else (frame[name], False)
        values = parse_numbers(cells, options, marks, small=spherical)
        drop_declared(values, options)
        if spherical and not lettered:
            if (letters := _hemispheres(frame, name, forward, backward)) is not None:
                values = np.where(letters, -np.abs(values), values)
            elif _counts_backward(name, other, forward, backward) and np.nanmax(values) > 0:
                values = -values
        if spherical and {"rad", "radian", "radians"} & set(words(name)):
            values = np.degrees(values)
        units = f"degrees_{forward}" if spherical else units
        found[label] = xr.Variable("location", values, {"units": units} if units else {})
    return found


def index_places(
    frame: pd.DataFrame,
    places: dict[str, xr.Variable],
    labels: Sequence[str],
    step: np.ndarray | None = None,
    notes: list[str] | None = None,
) -> tuple[np.ndarray, dict[str, xr.Variable]]:
    """Numbers the places in order of appearance; returns each row's number, and their coordinates and names.

    Args:
        frame: The rows.
        places: From ``read_places``.
        labels: The columns that may name stations, the likeliest first.
        step: The number of each row's time. With it, a station whose coordinates vary a little is one place.
        notes: Gets a note of that.
    """
    points = [variable.values for variable in places.values()]
    location, first = group_rows(*points)
    names = {}
    for label in labels:
        codes, texts = distinct(frame[label])
        same = np.array_equal(codes[first][location], codes)
        pair, pair_first = (location, first) if same else group_rows(location, codes)
        # Two stations may share a place, but a number for each row names no station.
        if len(pair_first) >= 1.5 * len(first):
            continue
        merged, chosen = np.arange(len(pair_first)), pair_first
        if step is not None and len(texts) < len(pair_first):
            spherical = next(iter(places.values())).attrs.get("units") == "degrees_east"
            xy = np.stack([values[pair_first] for values in points], axis=1)
            owner = np.where(texts.to_numpy()[codes[pair_first]] == "", -1, codes[pair_first])
            merged, best = _merge_moved(xy, owner, pair, step, spherical)
            chosen = pair_first[best]
        if len(texts) > len(chosen) / 2 or (len(chosen) < len(pair_first) and len(texts) > 1):
            if notes is not None and len(chosen) < len(pair_first):
                moved = texts.to_numpy()[codes[chosen[np.bincount(merged) > 1]]]
                notes.append(
                    f"The coordinates of {listing(moved, 3)} vary; each station is one place, its most precise."
                )
            if notes is not None and len(texts) < len(chosen):
                notes.append(f"Some names in {label} are at places far apart, which count as separate stations.")
            location, first = merged[pair], chosen
            names[f"{label}_name" if label in ("location", "time") else label] = xr.Variable(
                "location", texts.to_numpy(str)[codes[first]]
            )
            break
    return location, {name: variable[first] for name, variable in places.items()} | names


def station_columns(names: Sequence[str]) -> list[str]:
    """Returns the columns that may name stations, the likeliest first."""
    return sorted((name for name in names if fit(name, "station")), key=lambda name: (-fit(name, "station"), name))


def _merge_moved(
    xy: np.ndarray, owner: np.ndarray, pair: np.ndarray, step: np.ndarray, spherical: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the station of each of the points ``xy``, and each station's most precise point."""
    span = pd.DataFrame(xy).groupby(owner)
    size = span[0].transform("size").to_numpy()
    reach = _NEAR if spherical else 0.02 * np.nanmax(np.nanmax(xy, axis=0) - np.nanmin(xy, axis=0))
    spread = (span.transform("max") - span.transform("min")).to_numpy().max(axis=1)
    decimals = np.sum([np.abs(np.round(xy, digits) - xy) > 1e-11 for digits in range(8)], axis=0).max(axis=1)
    rounded = spread <= 1.001 * 10.0 ** -pd.Series(decimals).groupby(owner).transform("min").to_numpy()
    # The places of one cruise or survey also share a name, but they lie among those of other names.
    centres = span.mean().dropna()
    own = np.nan_to_num(span.transform("mean").to_numpy())
    apart = KDTree(centres.to_numpy()).query(own, k=2)[0][:, 1] > 2 * spread
    near = (spread <= reach) & (rounded | apart) & np.isfinite(xy).all(axis=1)
    # A drifting buoy has a new position in nearly every row, and a station is at one position at a time.
    rows = pd.Series(np.bincount(pair)).groupby(owner).transform("sum").to_numpy()
    near = near & (owner >= 0) & (size > 1) & ((size <= 3) | (2 * size <= rows))
    if near.any():
        involved = near[pair]
        visits = pd.DataFrame({"pair": pair[involved], "step": step[involved]}).drop_duplicates()
        visits["pair"] = owner[visits["pair"]]
        near = near & ~np.isin(owner, visits["pair"][visits.duplicated()])
    station = pd.factorize(np.where(near, -1 - owner, np.arange(len(xy))))[0]
    order = np.lexsort((-np.bincount(pair), -decimals, station))
    return station, order[np.unique(station[order], return_index=True)[1]]


def _decimal_degrees(cells: pd.Series, forward: str, backward: str) -> tuple[pd.Series, bool]:
    """Rewrites 51°56'N and its kin as plain numbers; also returns whether any cell names its hemisphere."""
    if not is_text(cells):
        return cells, False
    codes, labels = distinct(cells)
    if not re.search(r"[^-+\d.,\n]", "\n".join(labels)):
        return cells, False
    texts, lettered = list(labels), False
    for position, text in enumerate(texts):
        if not (found := _ANGLE.fullmatch(text)):
            continue
        letter, parts = (found[1] + found[6]).lower(), [part for part in found.groups()[2:5] if part]
        numbers = [float(part.replace(",", ".")) for part in parts]
        if letter not in ("", forward[0], backward[0]) or max(numbers[1:], default=0) > 60:
            file, line = cells.index[np.argmax(codes == position)]
            raise InputError(
                f"{text!r} in {cells.name}, line {line} of {file}, is not an angle {forward} or {backward}; "
                f"mend it, or check x= and y=."
            )
        angle = sum(number / 60**power for power, number in enumerate(numbers))
        negative = found[2] not in ("", "+") or letter == backward[0]
        texts[position] = f"{-angle if negative else angle:.12f}"
        lettered |= bool(letter)
    return pd.Series(as_text(codes, texts), cells.index, name=cells.name), lettered


def _hemispheres(frame: pd.DataFrame, name: str, forward: str, backward: str) -> np.ndarray | None:
    """Returns whether each row is south or west, if the next column holds only such letters."""
    following = list(frame)[list(frame).index(name) + 1 :][:1]
    if not following or not is_text(frame[following[0]]):
        return None
    codes, labels = distinct(frame[following[0]])
    letters = labels.iloc[:5].str.lower()
    about = set(words(following[0])) & {
        "ns",
        "ew",
        "hem",
        "hemi",
        "hemisphere",
        "lat",
        "lon",
        "latitude",
        "longitude",
        "s",
        "w",
    }
    if not about or len(labels) > 4 or not letters.isin([forward, backward, forward[0], backward[0]]).all():
        return None
    return letters.str.startswith(backward[0]).to_numpy(bool)[codes]


def _direction(name: str) -> list[str]:
    """Returns what a heading says beside naming the coordinate."""
    label, units = split_units(name)
    said = words(units) if units else words(label)
    if not units:
        said = said[
            max(
                (at + 1 for at, word in enumerate(said) if fit(word, "longitude") or fit(word, "latitude")), default=0
            ) :
        ]
    return [word for word in said if word not in _FILLERS]


def _counts_backward(name: str, other: str, forward: str, backward: str) -> bool:
    """Whether the heading says that positive numbers are west, or south. A stray letter does not."""
    said = [{forward[0]: forward, backward[0]: backward}.get(word, word) for word in _direction(name)]
    text = " ".join(said)
    if re.search(rf"(?:^|{forward} )pos\w* {backward}|^{backward} pos|^neg\w* {forward}|^{forward} neg", text):
        return True
    if re.search(rf"(?i)\+ ?{backward[0]}|- ?{forward[0]}\w*\)", split_units(name)[1] + ")") and "/" not in name:
        return re.search(rf"(?i){backward[0]}\w*-{forward[0]}", name) is None
    if said != [backward] or re.search(r"[-\u2212<]", split_units(name)[1]):
        return False
    # lat_s may be a start, unless it stands beside lon_e or lon_w.
    bare = _direction(name) == ["s"] and not split_units(name)[1] and not re.search(r"(?i)°|deg", name)
    return not bare or _direction(other) in (["e"], ["w"])
