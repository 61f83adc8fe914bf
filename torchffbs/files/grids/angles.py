"""Settles whether a grid holds angles, from its names and units and from a sample of its values."""

from collections import Counter
from dataclasses import replace

import numpy as np
import xarray as xr

from torchffbs.files.source import Source
from torchffbs.files.values.angles import find_circle, may_be_angle
from torchffbs.files.values.validity import drop_missing, load_values

_SAMPLE_SIZE = 2**20  # About so many values are read.


def with_circle(source: Source) -> Source:
    """Returns a grid's source with its circle, if it holds angles. No value of any other variable is read."""
    data, options = source.data, source.options
    is_possible = may_be_angle(data) if options.angle is None else options.angle
    if not is_possible or data.dtype.kind not in "iuf" or data.size == 0:
        return source
    values = np.atleast_1d(load_values(_sample(data), options, Counter()))
    drop_missing(values, options, Counter())
    notes = list(source.notes)
    circle = find_circle(data, values, options, notes)
    return replace(source, circle=circle, notes=notes)


def _sample(data: xr.DataArray) -> xr.DataArray:
    """Returns evenly spaced entries of the data. The first axes are thinned first, since that spares most reading."""
    for dim in data.dims:
        stride = -(-data.size // _SAMPLE_SIZE)
        stride_for_eight = max(1, data.sizes[dim] // 8)
        data = data.isel({dim: slice(None, None, min(stride, stride_for_eight))})
    return data
