"""Reads polygons from GeoJSON, a shapefile or a GeoPackage, through pyogrio, or takes them from an object."""

import importlib.util
import json
import math
import os
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import matches
from torchffbs.files.options import as_typed, first_line, listing
from torchffbs.files.polygons.outlines import polygons_among

_SUFFIXES = (".geojson", ".json", ".shp", ".gpkg")
_FILE_AND_LAYER = re.compile(r"(?P<file>.+\.(?:geojson|json|shp|gpkg|zip))(?::(?P<layer>[^/\\]+))?", re.IGNORECASE)


class StoredPolygons(NamedTuple):
    """Polygons as they were given.

    Attributes:
        label: What messages call them.
        polygons: Single shapely polygons, of which there is at least one.
        crs: The coordinate reference system that they state, in any form that pyproj reads, or None.
    """

    label: str
    polygons: np.ndarray
    crs: Any


class _Layer(NamedTuple):
    """A set of shapes in a file: the path by which GDAL opens it, and its name there."""

    path: str
    name: str


def is_polygon_mask(mask: object) -> bool:
    """Whether a mask is a file of polygons, or polygons in memory, and not a variable or an array."""
    if isinstance(mask, str):
        return bool(_FILE_AND_LAYER.fullmatch(mask))
    is_geojson = isinstance(mask, dict) and "type" in mask
    return is_geojson or isinstance(mask, os.PathLike) or hasattr(type(mask), "__geo_interface__")


def read_polygons(mask: Any) -> StoredPolygons:
    """Reads what `is_polygon_mask` accepts. The name of a file may be followed by a colon and the name of a layer."""
    if any(importlib.util.find_spec(package) is None for package in ("pyogrio", "shapely")):
        raise InputError("mask= is given polygons; install the extra with pip install 'torchffbs[polygons]'.")
    if not isinstance(mask, str | os.PathLike):
        return _from_object(mask)

    text = os.fspath(mask)
    match = _FILE_AND_LAYER.fullmatch(text)
    path = Path(match["file"] if match else text).expanduser()
    _require_whole_file(path)
    if path.suffix.lower().endswith("json"):
        _require_numeric_coordinates(path)
    try:
        return _from_file(path, layer_name=match["layer"] if match else None)
    except InputError:
        raise
    except Exception as error:  # Damage can provoke an error of any class.
        raise InputError(
            f"{path.name} cannot be read as polygons ({_cause(error, path)}); export it again as GeoJSON, a shapefile "
            "or a GeoPackage."
        ) from error


def _cause(error: Exception, path: Path) -> str:
    """Returns GDAL's reason for a failure, without the long path and the advice that it adds."""
    reason = str(error).replace(str(path.absolute()), path.name).partition(".;")[0]
    return first_line(ValueError(reason))


def _require_whole_file(path: Path) -> None:
    """Raises if a file is absent or empty, or is a shapefile without its index."""
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r} for mask=; check its name and folder.")
    if not path.stat().st_size:
        raise InputError(f"{path.name} is empty; fetch or export it again.")
    has_index = any(path.with_suffix(suffix).exists() for suffix in (".shx", ".SHX"))
    if path.suffix.lower() == ".shp" and not has_index:
        raise InputError(f"{path.name} lacks its {path.stem}.shx; copy all files of the shapefile into one folder.")


def _require_numeric_coordinates(path: Path) -> None:
    """Raises if a coordinate of a polygon in GeoJSON is no number. GDAL would leave out that polygon unannounced."""

    def check(member: dict) -> None:
        is_area = member.get("type") in ("Polygon", "MultiPolygon")
        pending = [member.get("coordinates") or []] if is_area else []
        while pending:
            entry = pending.pop()
            if isinstance(entry, list):
                pending += entry[:2] if entry and not isinstance(entry[0], list) else entry  # Heights do not matter.
            elif not isinstance(entry, int | float) or not math.isfinite(entry):
                raise InputError(f"A coordinate in {path.name} is {json.dumps(entry)[:40]}, and not a number; mend it.")

    with suppress(json.JSONDecodeError, OSError):  # GDAL may still read the file, or else tells why it cannot.
        json.loads(path.read_text(encoding="utf-8-sig", errors="replace"), object_hook=check)


def _from_file(path: Path, layer_name: str | None) -> StoredPolygons:
    """Reads the polygons of a file's one layer that has any, or of the layer that is named."""
    import pyogrio.raw
    import shapely

    layer = _choose_layer(path, layer_name)
    description, _, shapes, _ = pyogrio.raw.read(layer.path, layer=layer.name, columns=[], force_2d=True)
    # A ring that does not end where it starts is closed.
    return _stored(path.name, shapely.from_wkb(shapes, on_invalid="fix"), description["crs"])


def _choose_layer(path: Path, wanted: str | None) -> _Layer:
    """Returns the layer to read, and raises if there is no single such layer."""
    import pyogrio

    layers: dict[str, _Layer] = {}
    for member in _members(path):
        for name, kind in pyogrio.list_layers(member):
            may_hold_polygons = kind is not None and "Point" not in kind and "Line" not in kind
            if may_hold_polygons:
                label = name if name not in layers else f"{name}_{len(layers) + 1}"
                layers[label] = _Layer(member, name)
    if not layers:
        raise _no_polygons(path.name)
    names = list(layers) if wanted is None else matches(wanted, layers)
    if len(names) == 1:
        return layers[names[0]]
    problem = "has several layers of polygons" if wanted is None else f"has no layer {wanted} of polygons"
    example = as_typed("mask", f"{path}:{next(iter(layers))}")
    raise InputError(f"{path.name} {problem}; choose from {listing(layers)}, as in {example}.")


def _members(path: Path) -> list[str]:
    """Returns the paths by which GDAL opens a file, or each file of shapes at any depth of a zip archive."""
    if path.suffix.lower() != ".zip":
        return [str(path.absolute())]
    with zipfile.ZipFile(path) as archive:
        members = [PurePosixPath(name) for name in archive.namelist()]
    # A Mac adds a hidden twin of each file.
    members = [member for member in members if member.suffix.lower() in _SUFFIXES and member.name[0] != "."]
    # Beside other shapes, a plain .json file is more likely to describe them.
    members = [member for member in members if member.suffix.lower() != ".json"] or members
    return [f"/vsizip/{path.absolute().as_posix()}/{member}" for member in members]


def _from_object(shapes: Any) -> StoredPolygons:
    """Takes the polygons of a GeoJSON mapping, a shapely geometry or a GeoDataFrame."""
    import shapely

    geojson = shapes if isinstance(shapes, Mapping) else shapes.__geo_interface__
    try:
        features = geojson.get("features", [geojson])
        geometries = [feature.get("geometry", feature) for feature in features]
        parsed = shapely.from_geojson([json.dumps(geometry) for geometry in geometries if geometry])
    except (shapely.errors.ShapelyError, AttributeError, TypeError) as error:
        raise InputError(f"mask is not GeoJSON ({first_line(error)}); give polygons, or an array.") from error
    named_crs = (geojson.get("crs") or {}).get("properties", {}).get("name")
    return _stored("mask", parsed, getattr(shapes, "crs", named_crs))


def _stored(label: str, geometries: np.ndarray, crs: Any) -> StoredPolygons:
    """Keeps the polygons among some geometries, and raises if there are none."""
    polygons = polygons_among(np.asarray(geometries, object))
    if not len(polygons):
        raise _no_polygons(label)
    return StoredPolygons(label, polygons, crs)


def _no_polygons(label: str) -> InputError:
    return InputError(f"{label} holds no polygons; give mask= areas, and not points or lines.")
