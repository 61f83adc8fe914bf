"""The keys of `fill` by their purposes, so that `fit` and a model's methods each take those that concern them."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchffbs.errors import InputError
from torchffbs.gapfill.model.estimate import READING_KEYS

MODEL = (
    "fit_width",
    "transform",
    "bounds",
    "cycles",
    "slope",
    "barrier",
    "likelihood",
    "outlier_limit",
    "fixed",
    "reuse",
)
INPUT = (
    *READING_KEYS,
    "variable",
    "region",
    "period",
    "error_variance",
    "error_sd",
    "exposure",
    "covariates",
    "sensor",
)
SOLVER = ("width", "knots", "tolerance", "neighbours", "seed", "device", "dtype")
RESULTS = ("samples", "holdout", "holdout_by", "longest_gap")
TIMES = ("times",)
TILES = ("tile", "window")
BEYOND_THE_DATA = ("forecast", "at")


def require_known(keys: Mapping[str, Any], allowed: Sequence[str], caller: str) -> None:
    """Raise if `caller` was given a key that it does not take, and say where that key belongs."""
    for name in keys:
        if name in allowed:
            continue
        if name in MODEL:
            raise InputError(f"{name} shapes the model, which is already fitted; pass it to gapfill.fit.")
        if name in (*SOLVER, *RESULTS, *TIMES, *TILES, *BEYOND_THE_DATA):
            raise InputError(f"{caller} takes no {name}; pass it to the model's fill.")
        raise InputError(f"{caller} has no key {name!r}; it takes {', '.join(allowed)}.")


def among(keys: Mapping[str, Any], *groups: Sequence[str]) -> dict[str, Any]:
    """The `keys`, with their values, whose names are in any of the groups."""
    return {name: value for name, value in keys.items() if any(name in group for group in groups)}
