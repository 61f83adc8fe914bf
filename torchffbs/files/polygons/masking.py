"""Turns the polygons of `mask=` into a mask on the cells or the stations of opened data."""

from dataclasses import replace

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.coordinates.projection import read_crs
from torchffbs.files.coordinates.systems import ReferenceSystem, could_be_degrees, extent_label
from torchffbs.files.polygons.formats import StoredPolygons
from torchffbs.files.polygons.outlines import Polygons, across_date_line, union_of
from torchffbs.files.source import Source


def within_polygons(sources: list[Source], stored: StoredPolygons) -> list[Source]:
    """Returns variables that share their places, with a mask that keeps the places within some polygons."""
    arrangement = Arrangement.build(sources[0], in_parts=True)
    system = ReferenceSystem.of(arrangement.data, arrangement.axes)
    notes: list[str] = []
    polygons = _placed(stored, system, notes)

    places = arrangement.places
    is_place_inside = polygons.contains(places.x, places.y, system)
    is_inside = is_place_inside.flat[places.place] & (places.place >= 0)
    if not is_inside.any():
        raise _covering_nothing(polygons, arrangement, system)
    mask = xr.DataArray(is_inside.reshape(arrangement.space_shape), dims=arrangement.space_dims)
    return [replace(source, mask=mask, polygons=polygons, notes=source.notes + notes) for source in sources]


def _placed(stored: StoredPolygons, of_data: ReferenceSystem, notes: list[str]) -> Polygons:
    """Settles what the coordinates of polygons mean, and joins them into one area."""
    system = _system_of(stored, of_data, notes)
    parts = stored.polygons
    if system.is_angular:
        parts = np.array([across_date_line(polygon) for polygon in stored.polygons], object)
        if any(new is not old for new, old in zip(parts, stored.polygons, strict=True)):
            notes.append(
                f"An edge in {stored.label} spans over 180 degrees, and is taken the shorter way round the globe; "
                "a vertex in its middle would keep it to the longer."
            )
    area = union_of(parts)
    if area.is_empty:
        raise InputError(f"The polygons of {stored.label} enclose no area; draw or export them again.")
    return Polygons(stored.label, area, system)


def _system_of(stored: StoredPolygons, of_data: ReferenceSystem, notes: list[str]) -> ReferenceSystem:
    """Returns the system that polygons state, or else the one that their numbers suggest."""
    import shapely

    x, y = shapely.get_coordinates(stored.polygons).T
    fits_degrees = could_be_degrees(x, y)
    crs = None if stored.crs is None else read_crs({"crs_wkt": stored.crs})
    # GeoJSON is in degrees by its standard, but is often written in a projection that it does not name.
    is_stated = crs is not None and (crs.is_projected or (crs.is_geographic and fits_degrees))
    if of_data.crs is None:
        if is_stated:
            notes.append(f"The data state no projection, so they are taken to be in that of {stored.label}.")
        return of_data
    if is_stated:
        return ReferenceSystem(crs)
    if fits_degrees:
        if not of_data.is_true_degrees:
            notes.append(f"{stored.label} states no projection, and is taken to be in longitude and latitude.")
        return ReferenceSystem.degrees()
    if of_data.is_angular:
        raise InputError(
            f"{stored.label} states no projection, and its {extent_label(x, y)} are not longitude and latitude; "
            "export it with its projection, which a shapefile keeps in its .prj file."
        )
    notes.append(f"{stored.label} states no projection, and is taken to be in that of the data.")
    return of_data


def _covering_nothing(polygons: Polygons, arrangement: Arrangement, system: ReferenceSystem) -> InputError:
    """Returns the error for polygons that hold none of the data's places, which says where both lie."""
    import shapely

    x, y = shapely.get_coordinates(polygons.area).T
    x, y = polygons.system.to(system, x, y)
    places = arrangement.places
    remedy = "give polygons that hold some, or check their projection and that x or longitude comes first"
    if system.crs is None:
        remedy = "the data state no projection, so give the polygons in the data's own coordinates"
    return InputError(
        f"The polygons of {polygons.label} cover none of the data's places: they span {extent_label(x, y)}, and the "
        f"data {extent_label(places.x, places.y)}; {remedy}."
    )
