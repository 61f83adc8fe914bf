"""Finds the stations whose coordinates vary a little from row to row, so that each can count as one place.

A *site* is a distinct pair of a position and a station's name. The sites of one name may be one station, whose
position was rounded or surveyed again, or they may be separate places, as those of a cruise or a drifting buoy are.
"""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

# The name of a site whose cell is empty.
UNNAMED = -1
# How far a station may move. Rounding to one decimal moves it by less.
_REACH_IN_DEGREES = 0.1
# How far a station may move in projected coordinates, whose units are unknown, as a share of the extent of all sites.
_REACH_AS_SHARE = 0.02


def merge_moved(
    points: np.ndarray, *, name_of_site: np.ndarray, site_of_row: np.ndarray, step: np.ndarray, spherical: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the number of each site's station, and each station's most precise site.

    Args:
        points: `(sites, 2)`. The x and y of each site.
        name_of_site: `(sites,)`. The number of each site's name, or `UNNAMED`.
        site_of_row: `(rows,)`. The number of each row's site.
        step: `(rows,)`. The number of each row's time.
        spherical: Whether the points are degrees.
    """
    decimals = _decimal_places(points)
    rows_at_site = np.bincount(site_of_row)

    merged = _are_close(points, name_of_site, decimals, spherical)
    merged = merged & (name_of_site != UNNAMED) & _have_few_positions(name_of_site, rows_at_site)
    if merged.any():
        involved = merged[site_of_row]
        conflicting = _names_in_two_places(name_of_site, site_of_row[involved], step[involved])
        merged = merged & ~np.isin(name_of_site, conflicting)

    # Merged sites go by their name, which is made negative to differ from the number of any other site.
    station, _ = pd.factorize(np.where(merged, -1 - name_of_site, np.arange(len(points))))
    # Within a station, the site with the most decimals comes first, and then the one with the most rows.
    order = np.lexsort((-rows_at_site, -decimals, station))
    _, first_of_station = np.unique(station[order], return_index=True)
    return station, order[first_of_station]


def _decimal_places(points: np.ndarray) -> np.ndarray:
    """Returns how many decimals, up to 8, each of the `(sites, 2)` points has in its more precise coordinate."""
    changed_by_rounding = [np.abs(np.round(points, digits) - points) > 1e-11 for digits in range(8)]
    return np.sum(changed_by_rounding, axis=0).max(axis=1)


def _are_close(points: np.ndarray, name_of_site: np.ndarray, decimals: np.ndarray, spherical: bool) -> np.ndarray:
    """Returns, for each site, whether the sites of its name lie close enough together to be one station."""
    if spherical:
        reach = _REACH_IN_DEGREES
    else:
        extent = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
        reach = _REACH_AS_SHARE * np.nanmax(extent)
    by_name = pd.DataFrame(points).groupby(name_of_site)
    spread = (by_name.transform("max") - by_name.transform("min")).to_numpy().max(axis=1)

    fewest_decimals = pd.Series(decimals).groupby(name_of_site).transform("min").to_numpy()
    differ_by_rounding = spread <= 1.001 * 10.0**-fewest_decimals

    # The places of one cruise or survey also share a name, but they lie among those of other names.
    centres = by_name.mean().dropna().to_numpy()
    centre_of_site = np.nan_to_num(by_name.transform("mean").to_numpy())
    distances, _ = KDTree(centres).query(centre_of_site, k=2)
    distance_to_other_name = distances[:, 1]
    isolated = distance_to_other_name > 2 * spread

    return (spread <= reach) & (differ_by_rounding | isolated) & np.isfinite(points).all(axis=1)


def _have_few_positions(name_of_site: np.ndarray, rows_at_site: np.ndarray) -> np.ndarray:
    """Returns, for each site, whether its name has several positions, but not a new one in nearly every row.

    A name with so many is that of a drifting buoy.
    """
    by_name = pd.Series(rows_at_site).groupby(name_of_site)
    positions = by_name.transform("size").to_numpy()
    rows = by_name.transform("sum").to_numpy()
    return (positions > 1) & ((positions <= 3) | (2 * positions <= rows))


def _names_in_two_places(name_of_site: np.ndarray, site_of_row: np.ndarray, step: np.ndarray) -> pd.Series:
    """Returns the names that are at two sites at one time, which a single station cannot be."""
    visits = pd.DataFrame({"site": site_of_row, "step": step}).drop_duplicates()
    visits["name"] = name_of_site[visits.pop("site")]
    return visits["name"][visits.duplicated()]
