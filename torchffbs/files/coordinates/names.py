"""What the name of an axis or a column says about its role."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from torchffbs.errors import InputError
from torchffbs.files.instruments import plain_label
from torchffbs.files.options import ReadOptions, as_typed, listing
from torchffbs.files.source import COVARIATE


class _Role(NamedTuple):
    """The spellings that give a name a role, such as longitude. Each is a list that is separated by spaces.

    Attributes:
        names: The whole names that have the role.
        words: The words that give the role to a longer name.
    """

    names: str = ""
    words: str = ""


_ROLES = {
    "longitude": _Role(
        names="lon long lng longitude longitud longitudine lons xlong xlon tlong tlon geolon glamt lange",
        words="lon long lng longitude longitud",
    ),
    "latitude": _Role(
        names="lat latitude latitud latitudine lats xlat tlat geolat gphit breite",
        words="lat latitude latitud",
    ),
    "x": _Role(names="x easting eastings east xc rlon xcoord utmx rechtswert westeast", words="x easting"),
    "y": _Role(names="y northing northings north yc rlat ycoord utmy hochwert southnorth", words="y northing"),
    "time": _Role(
        names="time t times date dates datetime timestamp datum zeit fecha temps validtime xtime timestep",
        words="time date datetime timestamp datum fecha",
    ),
    "year": _Role(names="year yr yy yyyy jahr annee ano anno"),
    "month": _Role(names="month mon mo mth mnth monat mois mes mese"),
    "day": _Role(names="day dy dd da dom dayofmonth tag jour dia giorno"),
    "day_of_year": _Role(names="doy yday dayofyear yearday jd jday julday julian julianday ddd"),
    "hour": _Role(names="hour hr hh hhmm hrmn stunde heure hora uhrzeit"),
    "minute": _Role(names="minute minutes min mi"),
    "second": _Role(names="second seconds sec ss"),
    "station": _Role(names="station site id name code index stn location", words="station site id index stn"),
    "mask": _Role(names="mask landmask seamask landseamask lsm land", words="mask"),
    "quality": _Role(words="quality qual qc qa dqf flag flags"),
    "count": _Role(names="n nobs num rowsize", words="count counts number num nobs index idx"),
    "sd": _Role(words="sd std stdev stddev stderr sigma deviation rms rmse"),
    "variance": _Role(words="variance var squared"),
    "layer": _Role(
        names="depth level lev height altitude parameter variable pollutant species element unit units member",
        words="depth level parameter variable pollutant",
    ),
}


def split_units(label: str) -> tuple[str, str]:
    """Splits a heading such as `Ozone (ppb)` into its name and its units."""
    match = re.fullmatch(r"(?P<name>.+?)\s*[(\[](?P<units>[^()\[\]]+)[)\]]", label)
    if not match:
        return label, ""
    return match["name"], match["units"].strip()


def words(name: Hashable) -> list[str]:
    """Splits a name at punctuation and capitals, into plain lower-case words."""
    without_accents = unicodedata.normalize("NFKD", str(name)).encode("ascii", "ignore").decode()
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_accents)
    return re.findall(r"[a-z]+|\d+", spaced.lower())


def role_score(name: Hashable, role: str) -> int:
    """Scores how well a name fits a role: 2 if it is a usual name for it, 1 if it holds such a word, else 0."""
    spellings = _ROLES[role]
    bare_name, _ = split_units(str(name))
    name_words = words(bare_name)
    if "".join(name_words) in spellings.names.split():
        return 2
    return 1 if set(name_words) & set(spellings.words.split()) else 0


def best_fits(names: Iterable[str], role: str) -> list[str]:
    """Returns the names that fit the role best, if any fits."""
    scores = {name: role_score(name, role) for name in names}
    best_score = max(scores.values(), default=0)
    return [name for name, score in scores.items() if score and score == best_score]


def matches(wanted: str, names: Iterable[Hashable]) -> list[str]:
    """Returns the names equal to `wanted`, or failing that, equal but for letter case and units."""
    labels = [str(name) for name in names]
    if wanted in labels:
        return [wanted]
    folded_wanted = _fold_case(wanted)
    matching = []
    for label in labels:
        folded = _fold_case(label)
        without_units, _ = split_units(folded)
        if folded_wanted in (folded, without_units):
            matching.append(label)
    return matching


def _fold_case(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()


def resolve(key: str, wanted: str, names: Iterable[Hashable]) -> str:
    """Returns the one name that the user's `key=wanted` means."""
    labels = list(names)
    matching = matches(wanted, labels)
    if len(matching) != 1:
        raise InputError(f"{key}={wanted} names nothing in the data; choose from {listing(labels, most=30)}.")
    return matching[0]


def explanatory_names(options: ReadOptions, names: Iterable[Hashable]) -> dict[str, str]:
    """Returns the names that `covariates` and `exposure` mean, under the keys of `Source.companions`."""
    labels = list(names)
    by_key = {}
    for wanted in split_names(options.covariates, labels) if options.covariates else []:
        name = resolve("covariates", wanted, labels)
        by_key[COVARIATE + name] = name
    if options.exposure:
        by_key["exposure"] = resolve("exposure", options.exposure, labels)
    return by_key


def split_names(text: str, names: Iterable[Hashable]) -> list[str]:
    """Splits `a+b` at its plus signs, apart from those that belong to one of the `names`."""
    labels = list(names)
    parts = text.split("+")
    wanted = []
    while parts:
        count = _parts_in_first_name(parts, labels)
        wanted.append("+".join(parts[:count]).strip())
        parts = parts[count:]
    return wanted


def split_sensor(text: str, names: Iterable[Hashable]) -> tuple[str, str | None]:
    """Returns the name that `sensor=platform:A` means, and any instrument to trust. A name may hold a colon."""
    labels = list(names)
    parts = text.split(":")
    count = next((count for count in range(len(parts), 1, -1) if matches(":".join(parts[:count]), labels)), 1)
    name = resolve("sensor", ":".join(parts[:count]).strip(), labels)
    trusted = plain_label(":".join(parts[count:]))
    return name, trusted or None


def _parts_in_first_name(parts: list[str], labels: list[Hashable]) -> int:
    """Returns how many of the parts between plus signs make up the first name.

    A name may itself hold a plus sign, as NH4+ does, so the longest that exists is taken.
    """
    for count in range(len(parts), 1, -1):
        if matches("+".join(parts[:count]).strip(), labels):
            return count
    return 1


def require_other_than(variable: object, named: dict[str, str]) -> None:
    """Raises if the variable to model is among those that `explanatory_names` returned."""
    for key, name in named.items():
        if name == variable:
            option, _, _ = key.partition("/")
            raise InputError(
                f"{variable} is the variable to model, and cannot explain itself; leave it out of {option}=."
            )


def require_other_than_sensor(variable: object, sensor: object) -> None:
    """Raises if the key `sensor` names the variable to model."""
    if variable == sensor:
        raise InputError(f"{variable} is the variable to model; give sensor= the name of what holds its instruments.")


def single_candidate(names: list[str], what: str, key: str) -> str | None:
    """Returns the single candidate, if there is one; several are the user's to choose from with `key`."""
    if len(names) > 1:
        raise InputError(f"Several could be {what}: {listing(names, most=30)}; choose one with {key}=NAME.")
    return names[0] if names else None


def require_kind_of_error(key: str, name: str, description: str = "", same_units: bool = False) -> None:
    """Raises if `error_variance` names what is evidently a standard deviation, or `error_sd` a variance.

    Args:
        key: `error_variance` or `error_sd`.
        name: The variable or column that the key names.
        description: What else the file says of it, such as its long name.
        same_units: Whether it has the units of the data, as a standard deviation does.
    """
    bare_name, _ = split_units(name)
    label = f"{bare_name} {description}".lower().replace("_", " ").replace("standard error", "sd")
    label += " ."  # Brackets at the end of the description would be taken for units, and passed over.
    is_variance = role_score(label, "variance") or role_score(name, "variance")
    is_sd = not is_variance and (same_units or role_score(label, "sd") or role_score(name, "sd"))
    if key == "error_variance" and is_sd:
        raise InputError(f"{name} is a standard deviation; give {as_typed('error_sd', name)} in place of {key}=.")
    if key != "error_variance" and is_variance:
        raise InputError(f"{name} is a variance; give {as_typed('error_variance', name)} in place of {key}=.")


def netcdf_name(name: Hashable) -> str:
    """Changes a name as little as NetCDF requires."""
    text = unicodedata.normalize("NFC", str(name))
    text = re.sub(r"[/\x00-\x1f\x7f]", "_", text).strip()
    starts_legally = re.match(r"\w|[^\x00-\x7f]", text)
    return text if starts_legally else f"_{text}"
