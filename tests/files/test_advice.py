"""Each key that a message suggests works when it is typed as shown, and each guard names its cause."""

import bz2
import gzip
import io
import lzma
import re
import shlex
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_data import read, refused, saved, small_grid, small_table, written

from torchffbs.base import memory_guard
from torchffbs.errors import InputError
from torchffbs.files.output.writing import check_disk

GRID, TABLE = small_grid(), small_table()


def csv(table=TABLE, **keys):
    return table.to_csv(index=False, **keys)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.csv", content)
    return buffer.getvalue()


def workbook(*names):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as book:
        for name in names:
            TABLE.to_excel(book, sheet_name=name)
    return buffer.getvalue()


def levels(data=GRID, **labels):
    return data.expand_dims({name: list(values) for name, values in labels.items()})


def with_mask(values, **attributes):
    mask = xr.DataArray(values, {"lon": GRID.lon}, attrs=attributes)
    return xr.Dataset({"temp": GRID.where(GRID.lon > -0.15), "mask": mask})


PARTS = TABLE.assign(year=2006, period=7, day=TABLE.time.dt.day).drop(columns="time")
PROFILES = xr.Dataset({name: ("obs", np.tile(TABLE[name], 2)) for name in TABLE}, attrs={"featureType": "profile"})
CASES = {
    "levels": lambda: (levels(depth=[0.494025, 1.541375], member=["a b", "c"]), {}),
    "levels and times": lambda: (
        levels(step=[0, 24]).assign_coords(valid=lambda d: d.time + d.step.astype("m8[h]")),
        {"time": "valid"},
    ),
    "no time": lambda: (GRID.rename(time="n").drop_vars("n"), {}),
    "profiles": lambda: (PROFILES.assign_coords(z=("obs", np.repeat([5.0, 10], 100), {"positive": "down"})), {}),
    "sentinel": lambda: (GRID.fillna(-999), {}),
    "stale range": lambda: (GRID.assign_attrs(valid_min=100.0), {}),
    "all flagged": lambda: (
        xr.Dataset(
            {"temp": GRID, "qc": xr.zeros_like(GRID).assign_attrs(flag_values=[0, 1], flag_meanings="bad good")}
        ),
        {},
    ),
    "inverted mask": lambda: (with_mask([1, 1, 0, 0, 0]), {"mask": "mask"}),
    "data on land": lambda: (
        with_mask([1, 1, 2, 2, 2], flag_values=[1, 2], flag_meanings="sea land"),
        {"mask": "mask"},
    ),
    "sd as variance": lambda: (
        xr.Dataset({"temp": GRID.assign_attrs(units="K"), "err": GRID.assign_attrs(units="K")}),
        {"error_variance": "err"},
    ),
    "variance as sd": lambda: (csv(TABLE.assign(**{"error variance": 2.0})), {"error_sd": "error variance"}),
    "empty region": lambda: (GRID, {"region": "10:20:0:5"}),
    "empty region of a table": lambda: (csv(), {"region": "10:20:0:5"}),
    "empty period": lambda: (GRID, {"period": "1999"}),
    "empty period of steps": lambda: (GRID.assign_coords(time=np.arange(5)), {"period": "10:20"}),
    "stray time": lambda: (
        GRID.assign_coords(time=GRID.time.values[0] + np.array([0, 86400, 86409, 172800, 259200], "m8[s]")),
        {},
    ),
    "no latitude": lambda: (csv(TABLE.assign(lat=TABLE.lat.mask(TABLE.index == 3, -999))), {}),
    "words": lambda: (csv(na_rep="no reading").replace("no reading", "M", 1), {"missing": "M"}),
    "date order": lambda: (csv(TABLE[:60], date_format="%d/%m/%Y"), {}),
    "decimal": lambda: ("x\ty\tv\n0\t0\t1,234\n5\t1\t987\n", {}),
    "encoding": lambda: (csv().replace("temp", "té").encode("cp1252"), {"encoding": "utf-8"}),
    "species": lambda: (
        csv(pd.concat([TABLE.assign(species=s, depth=d) for s in ("PM 10", "O3") for d in (1, 2)])),
        {"variable": "temp", "select": "depth:1"},
    ),
    "unnamed month": lambda: (csv(PARTS), {"variable": "temp"}),
    "unnamed day": lambda: (csv(PARTS.rename(columns={"period": "month", "day": "n"})), {"variable": "temp"}),
    "unnamed clock": lambda: (csv(pd.concat([TABLE.assign(taken=clock) for clock in ("06:00", "18:00")])), {}),
    "untimed repeats": lambda: (csv(TABLE.drop(columns="time")), {}),
    "sheets": lambda: (workbook("first year", "second"), {}),
    "archive": lambda: (zipped(a=csv(), b=csv()), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_advice_works(case, tmp_path):
    content, keys = CASES[case]()
    path = written(tmp_path, content) if isinstance(content, str | bytes) else saved(content, tmp_path)
    with pytest.raises(InputError) as caught:
        read(path, **keys)
    message = str(caught.value)
    advice = [
        shlex.split(text.rstrip(".,;"))[0].split("=", 1) for text in re.findall(r"'\w+=[^']+'|\w+=[^\s.,;]\S*", message)
    ]
    assert advice, message
    kept = {key: value for key, value in keys.items() if f"in place of {key}=" not in message}
    for key, value in advice:
        assert np.isfinite(read(path, **{**kept, key: value}).values).any(), message


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda raw: zipped(a=raw)])
def test_unpacked_size_is_checked(pack, tmp_path, monkeypatch):
    monkeypatch.setattr(memory_guard, "available_memory", lambda: 10**6)
    with refused("unpacks to at least"):
        read(written(tmp_path, pack(csv().encode() * 100)))


def test_a_vast_grid_is_refused_but_can_be_cut(tmp_path):
    path = saved(xr.Dataset(coords={"lat": np.arange(10**5) / 2000, "lon": np.arange(10**5) / 2000}), tmp_path)
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("v", "f4", ("lat", "lon"), chunksizes=(100, 100))[:3, :3] = np.eye(3)
    with refused("100,000 x 100,000 cells.*region="):
        read(path)
    assert read(path, region="0:0.001:0:0.001").values.tolist() == [np.eye(3).ravel().tolist()]


def test_forecast_and_disk_are_checked(tmp_path):
    with refused("GB of memory.*lower forecast="):
        read(saved(GRID, tmp_path), forecast=10**12)
    check_disk(tmp_path, read(tmp_path), 10, 8)
    with refused("GB of disk.*lower samples="):
        check_disk(tmp_path, read(tmp_path), 10**15, 8)


@pytest.mark.skipif(not hasattr(memory_guard.psutil, "RLIMIT_AS"), reason="this system has no limit on address space")
def test_ulimit_counts():
    process, name = memory_guard.psutil.Process(), memory_guard.psutil.RLIMIT_AS
    before = process.rlimit(name)
    process.rlimit(name, (process.memory_info().vms + 2**28, before[1]))
    try:
        assert 2**27 < memory_guard.available_memory() <= 2**28 + 2**24
    finally:
        process.rlimit(name, before)
