"""The main job on arrays: fit, smooth, measure the uncertainty, and draw."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchffbs import scores
from torchffbs.analysis.estimation import Settings, estimate
from torchffbs.analysis.mean import Mean, cycles
from torchffbs.analysis.parameters import NAMES, Domain, given_parameters
from torchffbs.arrays import require_count, require_supported_device
from torchffbs.errors import InputError
from torchffbs.files.field import Field
from torchffbs.files.memory_guard import available_memory, require_memory
from torchffbs.geometry.hierarchy import Hierarchy, KnotRule
from torchffbs.geometry.lattice import find_lattice
from torchffbs.inference.crossed_variance import crossed_variance
from torchffbs.inference.smoother import ExactPosterior, hvs
from torchffbs.solvers.conjugate_gradients import check_tolerance
from torchffbs.solvers.whole_covariance import Neighbours, check_neighbours

_SD_DRAWS = (100, 1000)
_SD_NUMBERS = 2e7  # small fields get more than the least number of draws, up to this many numbers
_TREE_SHARE = 0.6  # of `width`, for each of two crossed trees: together they take the memory of one whole tree
# Above so many places, dense products are slow. These neighbours keep the error within that of a loose tolerance.
_MANY_PLACES, _LOOSE, _NEIGHBOURS = 2000, 1e-3, {0.5: 30, 1.5: 45, 2.5: 60}


@dataclass(frozen=True)
class Options:
    """The keys of the main job that concern the statistics; see `fill`."""

    width: int = 100
    fit_width: int = 30
    knots: KnotRule = "cuts"
    samples: int = 20
    holdout: float = 0.0
    tolerance: float | None = 1e-3
    fixed: Mapping[str, float] | None = None
    reuse: str | os.PathLike[str] | None = None
    seed: int = 0
    device: str | torch.device = "cpu"
    dtype: str | torch.dtype = "float64"
    neighbours: Neighbours = None

    def __post_init__(self) -> None:
        for name, least in (("width", 1), ("fit_width", 1), ("samples", 0), ("seed", 0)):
            require_count(getattr(self, name), name, least)
        check_tolerance(self.tolerance)
        check_neighbours(self.neighbours)
        if self.tolerance is None and self.neighbours is not None:
            raise InputError("neighbours sets the prior of the exact posterior; leave it out, or give a tolerance.")
        given_parameters(self.fixed, self.reuse)
        if not 0 <= self.holdout < 1:
            raise InputError(f"holdout is {self.holdout}; it must be a share from 0 to below 1.")
        if str(self.dtype).removeprefix("torch.") not in ("float32", "float64"):
            raise InputError(f"dtype is {self.dtype}; it must be float32 or float64.")
        require_supported_device(self.device)
        if torch.device(self.device).type == "cuda" and not torch.cuda.is_available():
            raise InputError(f"device is {self.device}, but torch finds no GPU; use device=cpu.")

    def tree_width(self, n: int) -> int:
        """The width of the hierarchy to smooth `n` places with."""
        return min(n, self.width) if self.tolerance is None or n <= self.width else math.ceil(_TREE_SHARE * self.width)

    def neighbours_for(self, locations: np.ndarray, smoothness: float) -> Neighbours:
        """The argument of `hvs`."""
        is_free = self.neighbours is None and (self.tolerance or 0) >= _LOOSE and len(locations) > _MANY_PLACES
        return _NEIGHBOURS[smoothness] if is_free and find_lattice(locations) is None else self.neighbours


def plan_memory(steps: int, n: int, options: Options, kept_draws: int = 0) -> bool:
    """Refuse a job that cannot fit; return whether it fits only by recomputing factors."""

    def needed(factors: int) -> float:
        held = 2 * factors + 5 if options.tolerance else factors + 5
        numbers = 1.1 * n * options.tree_width(n) * held  # in float64, which float32 may fall back on
        numbers += steps * n * (20 + 2 * kept_draws + (8 if options.tolerance else 0))
        of_draws = min(2**25, steps * n * _SD_DRAWS[1]) * (6 if options.tolerance else 4)
        return 8 * (numbers + of_draws) + 4000 * n  # the last term is for the index lists of transport

    if needed(steps) <= available_memory():
        return False
    remedy = "lower width=, samples= or forecast=, read less with region=, period= or mask=, or raise time_step="
    require_memory(needed(min(steps, 2 * math.isqrt(steps) + 2)), f"for {steps:,} steps of {n:,} cells, {remedy}")
    return True


class Analysis:
    """The posterior of a field.

    Args:
        field: The data.
        options: How to analyse them.
        low_memory: From `plan_memory`.
        report: Gets the name of the stage whenever a piece of work is done.

    Attributes:
        values: `(T, n)`: the data without those held out.
        mean: `(T, n)`.
        sd: `(T, n)`, of the field without noise.
        parameters: By name.
        attributes: What the output records of the fit.
        holdout_scores: On the values held out, if there are any.
    """

    @torch.no_grad()
    def __init__(
        self,
        field: Field,
        options: Options,
        low_memory: bool,
        report: Callable[[str], object] = lambda stage: None,
    ) -> None:
        self._dtype = np.dtype(str(options.dtype).removeprefix("torch."))
        hidden = _hold_out(field.values, options.holdout, options.seed)
        self.values = np.where(hidden, np.nan, field.values) if options.holdout else field.values
        locations = field.locations
        domain = Domain(locations, field.grid, field.precision)
        given = {} if field.error_variance is None else {"noise_variance": field.error_variance}
        given |= given_parameters(options.fixed, options.reuse)
        basis = cycles(field.year_fraction, field.days, self.values)

        device = torch.device(options.device)
        widths = (options.width, min(options.width, options.fit_width))
        settings = Settings(*widths, options.knots, device, report)
        self._generator = generator = torch.Generator(device).manual_seed(options.seed)
        found = estimate(domain, self.values, basis, given, settings, generator)
        self.parameters = {name: found[name] for name in NAMES}

        report("smoothing")
        self._generator.manual_seed(options.seed + 1)  # the same draws whether parameters were fitted or given
        self._prior_mean = Mean(basis, locations, self.values, bool(found["cell_means"]), found["smoothness"])
        y = torch.from_numpy((self.values - self._prior_mean.field).astype(self._dtype)).to(device)
        hierarchy = Hierarchy.build(locations, options.tree_width(len(locations)), options.knots)
        how: dict[str, Any] = {
            "neighbours": options.neighbours_for(locations, found["smoothness"]),
            "low_memory": low_memory,
        }
        self._posterior = posterior = hvs(domain.model(found), y, hierarchy, options.tolerance, **how)
        self.mean = (self._posterior.mean.cpu().numpy() + self._prior_mean.field).astype(self._dtype)

        report("measuring the uncertainty")
        count = int(np.clip(_SD_NUMBERS / y.numel(), *_SD_DRAWS))
        if isinstance(posterior, ExactPosterior):
            variance = crossed_variance(posterior.trees, count // 2, generator)
        else:
            variance = posterior.estimate_variance(count, generator)
        self.sd = np.sqrt(variance.cpu().numpy() + self._prior_mean.error_variance(count, generator)).astype(
            self._dtype
        )

        self.holdout_scores: dict[str, float] = {}
        if hidden.any():
            self.holdout_scores = self.score(np.where(hidden, field.values, np.nan), field.precision)
        self.attributes: dict[str, object] = {
            **self.parameters,
            "distance": "chordal" if locations.shape[1] == 3 else "plane",
            "distance_units": field.distance_units,
            "width": hierarchy.width,
            "sd_draws": count,
            "seed": options.seed,
            "holdout": options.holdout,
        }
        self.attributes |= {f"holdout_{name}": value for name, value in self.holdout_scores.items()}
        if field.notes:
            self.attributes["comment"] = " ".join(field.notes)
        if options.tolerance:
            self.attributes["tolerance"] = options.tolerance
            for name in ("iterations", "residual", "neighbours"):
                if (value := getattr(posterior, name)) is not None:
                    self.attributes[name] = value

    def draws(self, count: int) -> Iterator[np.ndarray]:
        """Joint posterior draws, in chunks `(s, T, n)`."""
        for draws in self._posterior.sample_chunks(count, generator=self._generator):
            errors = self._prior_mean.add_errors_(draws.sub_(self._posterior.mean).cpu().numpy(), self._generator)
            yield np.add(errors, self.mean, out=errors)
            del draws, errors  # before the next are made

    def score(self, truth: np.ndarray, precision: np.ndarray | float | None = None) -> dict[str, float]:
        """Scores against `(T, n)` measurements of this relative precision, with NaN where there are none."""
        sd = np.sqrt(self.sd**2 + self.parameters["noise_variance"] / (1 if precision is None else precision))
        return {
            "values": int((~np.isnan(truth)).sum()),
            "rmse": float(scores.rmse(self.mean, truth)),
            "crps": float(scores.crps_gaussian(self.mean, sd, truth)),
            "coverage_90": float(scores.coverage(self.mean, sd, truth)),
        }


def _hold_out(values: np.ndarray, share: float, seed: int) -> np.ndarray:
    hidden = np.zeros(values.shape, bool)
    if share:
        seen = np.flatnonzero(~np.isnan(values))
        count = min(max(1, round(share * len(seen))), len(seen) - 1)
        hidden.flat[np.random.default_rng(seed).choice(seen, count, replace=False)] = True
    return hidden
