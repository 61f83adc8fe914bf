"""Module paths of earlier releases, which pickles, configs and programs still name."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_PAPER = ("crps", "gibbs", "pictures", "scaling", "timing", "tpw")
# Each old path within the package, and the modules that now hold its names.
MOVED = {
    "algebra": (),
    "algebra.advection": ("models.transport",),
    "algebra.covariance": ("models.covariances",),
    "algebra.evolution": ("blocks.portable.forecast",),
    "algebra.exact": ("solvers.forms", "solvers.whole_covariance"),
    "algebra.circulant": ("solvers.circulant",),
    "algebra.factor": ("blocks.factor",),
    "algebra.kernels": ("models.kernels",),
    "algebra.matrices": ("models.matrices",),
    "algebra.plan": ("blocks.portable.pair_lists",),
    "algebra.sparse": ("blocks.portable.sparse",),
    "inference.exact": ("inference.exact_posterior",),
    "inference.factors": ("inference.factor_history",),
    "inference.model": ("models.state_space",),
    "inference.observations": ("models.observations",),
    **{f"experiments.{name}": (f"experiments.paper.{name}",) for name in _PAPER},
}


class MovedModules:
    """A finder and loader for `sys.meta_path`. It answers for the paths in `MOVED`, and for no others."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        if package != __package__ or path not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=not MOVED[path])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for path in MOVED[module.__name__.partition(".")[2]]:
            names = vars(import_module(f"{__package__}.{path}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


def install() -> None:
    """Make the old paths importable."""
    sys.meta_path.append(MovedModules())
