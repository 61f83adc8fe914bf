"""What the name of an axis or a column says about its role."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

from torchffbs.errors import InputError
from torchffbs.files.options import ReadOptions, as_typed, listing
from torchffbs.files.source import COVARIATE

# For each role: the whole names that have it, and the words that give it to a longer name.
_ROLES = {
    "longitude": (
        "lon long lng longitude longitud longitudine lons xlong xlon tlong tlon geolon glamt lange",
        "lon long lng longitude longitud",
    ),
    "latitude": (
        "lat latitude latitud latitudine lats xlat tlat geolat gphit breite",
        "lat latitude latitud",
    ),
    "x": ("x easting eastings east xc rlon xcoord utmx rechtswert westeast", "x easting"),
    "y": ("y northing northings north yc rlat ycoord utmy hochwert southnorth", "y northing"),
    "time": (
        "time t times date dates datetime timestamp datum zeit fecha temps validtime xtime timestep",
        "time date datetime timestamp datum fecha",
    ),
    "year": ("year yr yy yyyy jahr annee ano anno", ""),
    "month": ("month mon mo mth mnth monat mois mes mese", ""),
    "day": ("day dy dd da dom dayofmonth tag jour dia giorno", ""),
    "day_of_year": ("doy yday dayofyear yearday jd jday julday julian julianday ddd", ""),
    "hour": ("hour hr hh hhmm hrmn stunde heure hora uhrzeit", ""),
    "minute": ("minute minutes min mi", ""),
    "second": ("second seconds sec ss", ""),
    "station": ("station site id name code index stn location", "station site id index stn"),
    "mask": ("mask landmask seamask landseamask lsm land", "mask"),
    "quality": ("", "quality qual qc qa dqf flag flags"),
    "count": ("n nobs num rowsize", "count counts number num nobs index idx"),
    "sd": ("", "sd std stdev stddev stderr sigma deviation rms rmse"),
    "variance": ("", "variance var squared"),
    "layer": (
        "depth level lev height altitude parameter variable pollutant species element unit units member",
        "depth level parameter variable pollutant",
    ),
}


def split_units(label: str) -> tuple[str, str]:
    """Splits a heading such as ``Ozone (ppb)`` into its name and its units."""
    found = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]", label)
    return (found[1], found[2].strip()) if found else (label, "")


def words(name: Hashable) -> list[str]:
    """Splits a name at punctuation and capitals, into plain lower-case words."""
    plain = unicodedata.normalize("NFKD", str(name)).encode("ascii", "ignore").decode()
    return re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower())


def fit(name: Hashable, role: str) -> int:
    """Returns 2 if the name is a usual one for the role, 1 if it holds such a word, and 0 otherwise."""
    whole, parts = _ROLES[role]
    found = words(split_units(str(name))[0])
    return 2 if "".join(found) in whole.split() else int(bool(set(found) & set(parts.split())))


def best_fits(names: Iterable[str], role: str) -> list[str]:
    """Returns the names that fit the role best, if any fits."""
    scores = {name: fit(name, role) for name in names}
    return [name for name, score in scores.items() if score and score == max(scores.values())]


def matches(wanted: str, names: Iterable[Hashable]) -> list[str]:
    """Returns the names equal to ``wanted``, or failing that, equal but for letter case and units."""
    labels = [str(name) for name in names]
    if wanted in labels:
        return [wanted]
    folded = unicodedata.normalize("NFC", wanted).casefold()
    plain = {label: unicodedata.normalize("NFC", label).casefold() for label in labels}
    return [label for label in labels if folded in (plain[label], split_units(plain[label])[0])]


def resolve(key: str, wanted: str, names: Iterable[Hashable]) -> str:
    """Returns the one name that the user's ``key=wanted`` means."""
    labels = list(names)
    found = matches(wanted, labels)
    if len(found) != 1:
        raise InputError(f"{key}={wanted} names nothing in the data; choose from {listing(labels, 30)}.")
    return found[0]


def explanatory_names(options: ReadOptions, names: Iterable[Hashable]) -> dict[str, str]:
    """Returns the names that ``covariates`` and ``exposure`` mean, under the keys of ``Source.companions``."""
    labels, found = list(names), {}
    covariates, exposure = (getattr(options, key) for key in ("covariates", "exposure"))
    parts = covariates.split("+") if covariates else []
    while parts:
        # A name may itself hold a plus sign, as NH4+ does, so the longest that exists is taken.
        runs = {count: "+".join(parts[:count]).strip() for count in range(len(parts), 0, -1)}
        count = next((count for count, run in runs.items() if matches(run, labels)), 1)
        name, parts = resolve("covariates", runs[count], labels), parts[count:]
        found[COVARIATE + name] = name
    return found | ({"exposure": resolve("exposure", exposure, labels)} if exposure else {})


def require_other_than(variable: object, named: dict[str, str]) -> None:
    """Raises if the variable to model is among the ``explanatory_names``."""
    for key in (key.partition("/")[0] for key, name in named.items() if name == variable):
        raise InputError(f"{variable} is the variable to model, and cannot explain itself; leave it out of {key}=.")


def only(names: list[str], what: str, key: str) -> str | None:
    """Returns the single candidate, if there is one; several are the user's to choose from."""
    if len(names) > 1:
        raise InputError(f"Several could be {what}: {listing(names, 30)}; choose one with {key}=NAME.")
    return names[0] if names else None


def require_kind_of_error(key: str, name: str, description: str = "", same_units: bool = False) -> None:
    """Raises if ``error_variance`` names what is evidently a standard deviation, or ``error_sd`` a variance."""
    label = f"{split_units(name)[0]} {description}".lower().replace("_", " ").replace("standard error", "sd")
    is_variance = fit(f"{label} .", "variance") or fit(name, "variance")
    is_sd = not is_variance and (same_units or fit(f"{label} .", "sd") or fit(name, "sd"))
    if is_sd if key == "error_variance" else is_variance:
        what, other = ("standard deviation", "error_sd") if is_sd else ("variance", "error_variance")
        raise InputError(f"{name} is a {what}; give {as_typed(other, name)} in place of {key}=.")


def netcdf_name(name: Hashable) -> str:
    """Changes a name as little as NetCDF requires."""
    text = re.sub(r"[/\x00-\x1f\x7f]", "_", unicodedata.normalize("NFC", str(name))).strip()
    return text if re.match(r"\w|[^\x00-\x7f]", text) else f"_{text}"
