"""One small data set, and the one comparison that all of its forms go through."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from gappy_fields import filled_record

from torchffbs.errors import InputError
from torchffbs.files.loading.observations import Observations
from torchffbs.files.reading import ReadOptions, open_data
from torchffbs.files.source import Source
from torchffbs.gapfill.model.fixable import FIXABLE


def small_grid():
    """Six days, one of them skipped, on 4 x 5 cells west of Greenwich, with gaps."""
    generator = np.random.default_rng(0)
    values = np.round(15 + 3 * generator.normal(size=(5, 4, 5)), 2)
    values[generator.random(values.shape) < 0.2] = np.nan
    coords = {
        "time": pd.to_datetime(["2006-07-10", "2006-07-11", "2006-07-12", "2006-07-14", "2006-07-15"]).as_unit("us"),
        "lat": [40.1, 40.2, 40.3, 40.4],
        "lon": [-0.3, -0.2, -0.1, 0.0, 0.1],
    }
    return xr.DataArray(values, coords, name="temp")


def small_table():
    """The grid in long form, with the columns time, lat, lon and temp."""
    return small_grid().to_dataframe().reset_index()


def read(*paths, at=None, forecast=0, **keys):
    return Observations.from_source(open_data(paths, ReadOptions(**keys)), at, forecast)


def saved(data, folder, name="data.nc", **keys):
    data.to_netcdf(folder / name, **keys)
    return folder / name


def posterior_mean(field):
    """The gap filler's, at fixed parameters that use the distances, the weights and the grid."""
    extent = float(np.ptp(field.locations, axis=0).max())
    speed = 0.0 if field.grid is None else extent / 10
    fixed = dict.fromkeys(FIXABLE, 0.5) | {"lengthscale": extent, "cell_means": 0, "diffusion": 0}
    source = Source(field.results.arrangement.data)
    return (
        filled_record(source, field, fixed=fixed | {"velocity_x": speed, "velocity_y": -speed})
        .results[0]
        .arrays["mean"]
    )


def assert_same_result(field, expected=None):
    """Asserts that two forms of a data set, by default the small grid, give the same input and posterior."""
    expected = expected or Observations.from_xarray(small_grid())
    for name in ("values", "precision", "locations", "plane_locations", "days", "year_fraction"):
        ours, theirs = getattr(field, name), getattr(expected, name)
        assert (ours is None) == (theirs is None), name
        if ours is not None:
            np.testing.assert_allclose(ours, theirs, rtol=2e-7, atol=1e-8, err_msg=name)
    assert (field.grid is None) == (expected.grid is None)
    if field.grid is not None:
        assert (field.grid.shape, field.grid.periodic) == (expected.grid.shape, expected.grid.periodic)
        np.testing.assert_array_equal(field.grid.cells, expected.grid.cells)
        np.testing.assert_allclose(field.grid.spacing, expected.grid.spacing, rtol=1e-6)
    np.testing.assert_allclose(posterior_mean(field), posterior_mean(expected), rtol=1e-5)


def refused(pattern):
    """Expects a one-line message that matches."""
    return pytest.raises(InputError, match=rf"\A(?=[^\n]*\Z).*{pattern}")


def written(folder, content, name="data.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def as_read(field):
    """The values that were read, back on the input's coordinates."""
    return field.to_dataset(field.values, field.values)[f"{field.name}_mean"]


def stamps(field):
    return [str(stamp)[:16].replace(" ", "T") for stamp in as_read(field).time.values.ravel()]
