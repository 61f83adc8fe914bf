"""Random data sets in random forms read back as written, or get a message; damaged files never crash."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_data import as_read, read, saved, small_grid, small_table, written

from torchffbs.errors import InputError
from torchffbs.files.tables import sheets

HEADINGS = [
    ("lat", "lon"),
    ("LATITUDE", "LONGITUDE"),
    ("Lat (N/S)", "Long (E/W)"),
    ("Site's latitude", "Site's longitude"),
    ("decimalLatitude", "decimalLongitude"),
]
DATES = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%m/%d/%Y",
    "%d/%m/%y",
    "%d-%b-%y",
    "%d %B %Y",
    "%a %b %d %Y",
    "%Y%m%d",
    "%Y-%j",
]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]
ZONES = {"": 0, "Z": 0, " UTC": 0, "+02:00": 2, " -0330": -3.5, " GMT+1": 1, " UTC-05:00": -5, " PST": -8}
PARTS = [
    {"YYYY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    {"Day": "%d", "Month": "%b", "Year": "%y", "Time": "%H:%M"},
    {"yr": "%Y", "JD": "%j", "hhmm": "%H%M"},
]


def pick(generator, choices):
    return list(choices)[generator.integers(len(choices))]


def random_data(generator):
    start = pd.Timestamp("1965-01-01") + pd.Timedelta(minutes=30 * int(generator.integers(10**6)))
    time = pd.date_range(start, periods=generator.integers(2, 7), freq=pick(generator, ["30min", "6h", "1D", "7D"]))
    lat = generator.integers(-80, 70) + np.cumsum(generator.integers(1, 9, 3)) / 4
    lon = generator.integers(-179, 160) + np.cumsum(generator.integers(1, 9, 4)) / 4
    values = generator.integers(0, 240, (len(time), 3, 4)) / 4 - 20
    values[1:][generator.random(values[1:].shape) < 0.2] = np.nan
    return xr.DataArray(values, {"time": time, "lat": lat, "lon": lon}, name="temp")


def measurements(data):
    """The set of (time, latitude, longitude, value), however the array is laid out."""
    roles = {value.attrs.get("standard_name", name): value for name, value in data.coords.items()}
    lat, lon = roles.get("latitude", roles.get("lat")), roles.get("longitude", roles.get("lon"))
    time, *numbers = (part.values.ravel() for part in xr.broadcast(data.time, lat, (lon + 180) % 360 - 180, data))
    rows = zip(time.astype("M8[ms]").tolist(), *(np.round(part, 3).tolist() for part in numbers), strict=True)
    return {row for row in rows if not np.isnan(row[-1])}


def write_table(data, generator, folder):
    table, (lat, lon) = data.to_dataframe().reset_index(), pick(generator, HEADINGS)
    if generator.random() < 0.3:
        times = {name: table.time.dt.strftime(form) for name, form in pick(generator, PARTS).items()}
    else:
        zone = pick(generator, ZONES)
        local = table.time + pd.Timedelta(hours=ZONES[zone])
        day, clock = local.dt.strftime(pick(generator, DATES)), local.dt.strftime(pick(generator, CLOCKS)) + zone
        times = pick(generator, [{"timestamp": day + " " + clock}, {"Date": day, "Time": clock}])
    places = pd.DataFrame({lat: table.lat, lon: pick(generator, [table.lon, table.lon % 360])})
    if generator.random() < 0.3:
        for name, angles, letters in ((lat, table.lat, "NS"), (lon, table.lon, "EW")):
            places[name] = [
                f"{abs(angle) // 1:.0f}°{abs(angle) % 1 * 60:02.0f}'{letters[angle < 0]}" for angle in angles
            ]
    separator, decimal = pick(generator, [",.", ";,", "\t.", "|."])
    form, keys = {"sep": separator, "decimal": decimal, "index": False}, {}
    if generator.random() < 0.3:
        names = [f"S{number}" for number in range(12)]
        keys["places"] = written(folder, places[:12].assign(id=names).to_csv(**form), "list.csv")
        rows = pd.DataFrame(times)[::12].assign(**dict(zip(names, data.values.reshape(-1, 12).T, strict=True)))
    else:
        rows = places.assign(**times, temp=table.temp)
    text = rows.sample(frac=1, random_state=generator).to_csv(na_rep=pick(generator, ["", "NA", "NaN"]), **form)
    raw = (pick(generator, ["", "A survey\n\n"]) + text).encode(pick(generator, ["utf-8", "utf-16", "cp1252"]))
    return [written(folder, pick(generator, [bytes, gzip.compress])(raw))], keys


def write_grid(data, generator, folder):
    unit, size = pick(generator, [("days", "1D"), ("hours", "1h"), ("seconds", "1s"), ("weeks", "7D")])
    origin, zone = data.time.to_index()[0].floor("D"), pick(generator, ["", "Z", "+02:00", " -0330"])
    counts = (
        data.time.values - origin.to_datetime64() + pd.Timedelta(hours=ZONES[zone]).to_timedelta64()
    ) / pd.Timedelta(size).to_timedelta64()
    units = {"units": f"{unit} since {origin:%Y-%m-%d %H:%M:%S}{zone}"}
    data = data.assign_coords(time=("time", counts.astype(pick(generator, ["f4", "f8"])), units))
    packed = (data + 20) * 4
    data = pick(
        generator,
        [
            data,
            data.fillna(1e20).astype("f4").assign_attrs(missing_value=1e20),
            packed.fillna(-1).astype("i2").assign_attrs(scale_factor=0.25, add_offset=-20, _FillValue=-1),
            packed.fillna(255)
            .astype("u1")
            .astype("i1")
            .assign_attrs(scale_factor=0.25, add_offset=-20.0, _Unsigned="true", missing_value=np.int8(-1)),
            packed.fillna(254).astype("u1").assign_attrs(scale_factor=0.25, add_offset=-20.0, flag_values=[254]),
        ],
    )
    data = data.isel(lat=slice(None, None, pick(generator, [1, -1]))).transpose(
        *generator.permutation(data.dims).tolist()
    )
    stacked = pick(generator, [None, None, ["lat", "lon"], ["time", "lat", "lon"]])
    parts = np.array_split(generator.permutation(data.sizes["time"]), pick(generator, [1, 2]))
    group, paths = pick(generator, [None, "product/data"]), []
    for number, steps in enumerate(parts):
        part = data.isel(time=steps)
        part = part.stack(obs=stacked).reset_index("obs") if stacked else part
        paths.append(saved(part, folder, f"{number}.nc", group=group))
    return paths, {}


@pytest.mark.parametrize(("write", "count"), [(write_table, 150), (write_grid, 60)])
@pytest.mark.slow
def test_what_is_written_is_read(write, count, tmp_path_factory, monkeypatch):
    messages = []
    for seed in range(count):
        generator = np.random.default_rng(seed)
        data = random_data(generator)
        paths, keys = write(data, generator, tmp_path_factory.mktemp("form"))
        monkeypatch.setattr(sheets, "_LARGE", pick(generator, [100, 2**20]))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                assert measurements(as_read(read(*paths, **keys))) == measurements(data), seed
        except InputError as error:
            messages.append(f"{seed}: {error}")
    # Only the order of day and month is ever in doubt in these forms.
    assert [message for message in messages if "date_order=dmy" not in message] == []
    assert len(messages) < count / 4


def sound_file(kind, folder):
    path = folder / f"sound.{kind}"
    if kind in ("nc", "nc4"):
        small_grid().to_netcdf(path, format="NETCDF3_CLASSIC" if kind == "nc" else "NETCDF4", engine="netcdf4")
    elif kind == "xlsx":
        small_table().to_excel(path, index=False)
    elif kind == "tif":
        rasterio = pytest.importorskip("rasterio")
        with rasterio.open(
            path, "w", "GTiff", 5, 4, 1, "EPSG:4326", rasterio.Affine(1, 0, 5, 0, -1, 9), "float64"
        ) as file:
            file.write(small_grid().values[:1])
    else:
        small_table().to_csv(path, index=False)
    return path


@pytest.mark.parametrize("kind", ["csv", "csv.gz", "csv.zip", "xlsx", "nc", "nc4", "tif"])
@pytest.mark.slow
def test_damaged_files(kind, tmp_path):
    generator, path = np.random.default_rng(0), sound_file(kind, tmp_path)
    raw, sound = path.read_bytes(), read(path).values
    for trial in range(40):
        damaged, cut = bytearray(raw), trial % 4 == 0
        for position in generator.integers(len(raw), size=0 if cut else 3):
            damaged[position] = generator.integers(256) if trial % 2 else pick(generator, b'09,"\n-e ')
        content = bytes(damaged[: generator.integers(len(raw))] if cut else damaged)
        try:
            values = read(written(tmp_path, content, f"{trial}.{kind}")).values
        except InputError as error:
            assert "\n" not in str(error)
            continue
        # Plain text and bare numbers have no checksum, so some damage to them leaves another sound file.
        if kind in ("csv.gz", "csv.zip", "xlsx") or (cut and kind != "csv"):
            np.testing.assert_array_equal(values, sound)
