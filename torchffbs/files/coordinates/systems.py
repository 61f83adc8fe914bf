"""Moves points between the coordinates of the data and those of another file, such as a raster or polygons."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.axes import Axes
from torchffbs.files.coordinates.projection import is_rotated, mapping_name, read_crs, scale_to_crs_units
from torchffbs.files.options import first_line

if TYPE_CHECKING:
    import pyproj


class ReferenceSystem(NamedTuple):
    """What a pair of coordinates means on the Earth.

    Attributes:
        crs: The coordinate reference system, or None if none is stated.
        scale: The factor that turns the stored numbers into the units of `crs`.
    """

    crs: "pyproj.CRS | None"
    scale: float = 1.0

    @classmethod
    def degrees(cls) -> "ReferenceSystem":
        """Returns the system of plain longitudes and latitudes, which are taken to be those of WGS 84."""
        import pyproj

        return cls(pyproj.CRS("EPSG:4326"))

    @classmethod
    def of(cls, data: xr.DataArray, axes: Axes) -> "ReferenceSystem":
        """Returns the system of an array's x and y, once any angles among them are in degrees."""
        name = mapping_name(data)
        crs = read_crs(data[name].attrs) if name else None
        if crs is not None and not (crs.is_projected or crs.is_geographic):
            crs = None  # A local survey's grid has no place on the Earth.
        if not axes.spherical or is_rotated(data[axes.x]):
            return cls(None) if crs is None else cls(crs, scale_to_crs_units(data[axes.x], crs))
        if crs is None:
            return cls.degrees()
        # The longitudes and latitudes beside a projected or a rotated grid are those that it is derived from.
        if crs.is_projected:
            return cls(crs.geodetic_crs)
        return cls(crs.source_crs if crs.is_derived else crs)

    @property
    def is_angular(self) -> bool:
        """Whether x is an angle, so that a whole turn leads to the same place."""
        return self.crs is not None and self.crs.is_geographic

    @property
    def is_true_degrees(self) -> bool:
        """Whether x and y are longitude and latitude, and not about a rotated pole."""
        return self.crs is not None and self.crs.is_geographic and not self.crs.is_derived

    def to(self, other: "ReferenceSystem", x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns points in the `other` system, with NaN for those that have no place in it.

        If either system is not stated, the two are taken to be the same.
        """
        import pyproj

        if self.crs is None or other.crs is None or self == other:
            return x, y
        try:
            transformer = pyproj.Transformer.from_crs(self.crs, other.crs, always_xy=True)
        except pyproj.exceptions.ProjError as error:
            raise InputError(
                f"{self.crs.name} cannot be converted to {other.crs.name} ({first_line(error)}); give files in one "
                "projection."
            ) from error
        new_x, new_y = transformer.transform(x * self.scale, y * self.scale)
        has_place = np.isfinite(new_x) & np.isfinite(new_y)
        return np.where(has_place, new_x / other.scale, np.nan), np.where(has_place, new_y / other.scale, np.nan)


def could_be_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether all points lie within the range of longitudes and latitudes."""
    return bool(np.nanmax(np.abs(x)) <= 720 and np.nanmax(np.abs(y)) <= 90.001)


def longitudes_near(longitude: np.ndarray, middle: float) -> np.ndarray:
    """Adds whole turns to longitudes, so that each lies within half a turn of `middle`."""
    return longitude + 360 * np.round((middle - longitude) / 360)


def extent_label(x: np.ndarray, y: np.ndarray) -> str:
    """Writes the box round some points for a message, as `x 8 to 9.5 and y 46 to 48`."""
    if not np.isfinite(x + y).any():
        return "no place on the Earth"
    return f"x {np.nanmin(x):.7g} to {np.nanmax(x):.7g} and y {np.nanmin(y):.7g} to {np.nanmax(y):.7g}"
