"""Comparing a result with one that an earlier release stored. The mean of formats 1 and 2 was found by other rules."""

import numpy as np
import xarray as xr


def assert_within_half_an_sd(actual, path):
    stored = xr.load_dataset(path)
    (name,) = (name.removesuffix("_mean") for name in stored if name.endswith("_mean"))
    sd = stored[f"{name}_sd"]
    assert set(stored) < set(actual)
    for kind in set(stored) - {f"{name}_samples"}:
        assert actual[kind].isnull().equals(stored[kind].isnull())
        assert np.abs((actual[kind] - stored[kind]) / sd).max() < 0.5, kind
    assert abs(float((actual[f"{name}_sd"] / sd).median()) - 1) < 0.05
