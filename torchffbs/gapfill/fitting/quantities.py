# ruff: noqa: RUF001
"""What a variable's names and units say about the values that it can take."""

import enum
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import xarray as xr


class Kind(enum.Enum):
    """The kinds of quantity, by their possible values."""

    SIGNED = "may be negative"
    AMOUNT = "is never negative"
    SHARE = "lies between nothing and the whole"
    UNKNOWN = "is not known by its names or its units"


def _vocabulary(words: str, stems: str) -> re.Pattern[str]:
    """A pattern that finds any of the whole `words`, or any of the `stems` within a word, as in a German compound.

    Each is a list of regular expressions that is separated by spaces. An underscore stands for an optional space.
    """
    whole = "|".join(words.split())
    within = "|".join(stems.split())
    return re.compile(rf"\b(?:{whole})\b|{within}".replace("_", " ?"))


# These make any quantity signed, whatever else its name and units say: a rain anomaly is no rain.
_DERIVED = _vocabulary(
    words="""anom anoms diff delta change changes bias residuals? departures? trend tendency net balance log ln
        z_score standardi[sz]ed minus ecart cambio saldo""",
    stems="anomal differen[czt]e?\\b diferenc abweichung anderung afwijking bilanz аномал 距平 偏差",
)
_SIGNED = _vocabulary(
    words="""t temps? tmp t_min t_max t_mean t_avg t_ave t_med t_moy t_air t_soil t_dew tas tasmin tasmax tos ta td tg
        tn tx tt tmk tnk txk ts skt (min|max|mean|avg|air|soil|water|sea)temp temp(min|max|mean|avg|c|f) sst[a-z]? lst
        ssh[a]? sla adt zos tide [uv]_wi?nd wind_[uv] [uv]_(10|100|comp|component) [uv](as|o|grd|gos) zonal meridional
        elevation altitude head ndvi ndwi evi spi spei pdsi""",
    stems="""temperat teplota lampotila sicaklik homerseklet температур 温度 气温 気温 水温 dew_point taupunkt
        wind_chill (east|north|west|south|up)ward_(wind|sea|water|air|vel|curr) velocity_[uvxyz]\\b
        (sea|water|tide|lake)_level sea_surface_height surge pegel wasserstand meeresspiegel waterstand
        niveau_(de_la_)?mer nivel_d[eo]l?_mar displacement subsidence heat_flux""",
)
_SHARE = _vocabulary(
    words="""rh r_hum rel_hum hum hurs hr rf tcc lcc mcc hcc clt cfc clouds? sic siconc aice fsc fapar fcover albedo
        fraction frac share proportion probability prevalence""",
    stems="""humid humed umidit umidade feuchte feuchtigkeit vochtigheid fuktighet wilgotnosc vlhkost kosteus влажност
        湿度 (cloud|sky|snow|ice|tree|canopy|vegetation)_(cover|frac) cloud_amount cloudiness bewolk bedeckung
        nebulosi nubosi nuvolosi облачност 云量 雲量 ice_conc eiskonzentration anteil""",
)
_AMOUNT = _vocabulary(
    words="""rain rains pr prcp precip prec ppt rr rsk tp snow swe wind ws wspd gusts? vent viento vento speed flow
        conc pm o3 no2 nox so2 chl chla chlor aod aot lai swh cd cr cu hg ni pb zn counts? cases deaths regen pluie
        neige nieve neve opady? debit caudal""",
    stems="""rainfall rainrate precipita niederschlag neerslag nedbor nederbord lluvia chuva pioggia pluvio srazk осадк
        降水 降雨 雨量 snow_(fall|depth) schnee discharge runoff streamflow abfluss windspeed geschwindigkeit snelheid
        vitesse velocidad [ck]oncentra konzentra chlorophyl clorofil ozon nitrate phosph turbidity salinity biomass
        abundance density thickness optical_depth wave_height visibility sunshine""",
)
_NO_SHARE = _vocabulary(words="height base top", stems="specifi absolut spezifi especifi")  # of a humidity, or a cloud

_SIGNED_UNITS = re.compile(r"(°|o|deg(ree)?s?|grad(os)?)?(c|f|k|celsius|centigrade|fahrenheit|kelvin)|dbz?")
_AMOUNT_UNITS = re.compile(
    r"pp[mbt]v?|[mμunp]?(g|mol)/?(l|m3|m-3|kg)(-1)?|mm/?(h|hr|d|day)(-1)?|m3/?s(-1)?|cfs|knots?|kts?|km/?h(-1)?|mph|ntu"
)
_WHOLES = {
    **dict.fromkeys(("%", "percent", "pct", "percentage", "prozent", "%rh", "rh%"), 100.0),
    **dict.fromkeys(("okta", "oktas", "octa", "octas", "eighths", "achtel", "1/8"), 8.0),
    **dict.fromkeys(("tenths", "zehntel", "1/10"), 10.0),
}
_PURE_NUMBERS = ("", "1", "-", "fraction", "0-1", "(0-1)", "none", "unitless", "dimensionless")


@dataclass(frozen=True)
class Quantity:
    """What is known of a variable before its values are seen.

    Attributes:
        kind: Which values it can take.
        whole: The value of the whole, if the units are those of a share, as 100 for per cent.
        is_pure_number: Whether it has no units.
    """

    kind: Kind = Kind.UNKNOWN
    whole: float | None = None
    is_pure_number: bool = True

    @classmethod
    def of(cls, data: xr.DataArray) -> "Quantity":
        """The quantity that an array holds."""
        names = [data.attrs.get("standard_name"), data.name, data.attrs.get("long_name")]
        return cls.from_names([str(name) for name in names if name], units=str(data.attrs.get("units", "")))

    @classmethod
    def from_names(cls, names: Sequence[str], units: str) -> "Quantity":
        """The quantity with these units and these names, of which the most trusted comes first."""
        if not units and any("%" in name for name in names):
            units = "%"
        units = re.sub(r"[\s_.^*]", "", _plain(units))
        whole = _WHOLES.get(units)
        is_pure_number = units in _PURE_NUMBERS
        phrases = [_as_words(name) for name in names]
        kind = _kind(phrases, units, may_be_share=is_pure_number or whole is not None)
        return cls(kind, whole, is_pure_number)


def _kind(phrases: Sequence[str], units: str, may_be_share: bool) -> Kind:
    """The kind that the units show, or else the first of the names that shows one."""
    if _SIGNED_UNITS.fullmatch(units) or any(_DERIVED.search(phrase) for phrase in phrases):
        return Kind.SIGNED
    if _AMOUNT_UNITS.fullmatch(units):
        return Kind.AMOUNT
    for phrase in phrases:
        if _SIGNED.search(phrase):
            return Kind.SIGNED
        if _SHARE.search(phrase):
            return Kind.SHARE if may_be_share and not _NO_SHARE.search(phrase) else Kind.AMOUNT
        if _AMOUNT.search(phrase):
            return Kind.AMOUNT
    return Kind.UNKNOWN


def _plain(text: str) -> str:
    """The text in lower case, without accents and superscripts."""
    letters = unicodedata.normalize("NFKD", text).replace("−", "-")
    return "".join(letter for letter in letters if not unicodedata.combining(letter)).casefold()


def _as_words(name: str) -> str:
    """A name as plain words with spaces between. A word such as `pm10` is followed by its letters alone."""
    split_at_capitals = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    words = " ".join(re.findall(r"[^\W_]+", _plain(split_at_capitals)))
    return re.sub(r"\b([^\W\d]+)\d\w*", r"\g<0> \1", words)
