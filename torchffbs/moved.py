"""Module paths of earlier releases, which pickles, configs and programs still name."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType


def _into(old_folder: str, new_folder: str, modules: str) -> dict[str, tuple[str, ...]]:
    """The entries of `MOVED` for modules, separated by spaces, that changed their folder and kept their name."""
    return {f"{old_folder}{name}": (f"{new_folder}{name}",) for name in modules.split()}


# Each old path within the package, and the modules that now hold its names. An old folder has none.
MOVED = {
    "algebra": (),
    "algebra.advection": ("models.transport",),
    "algebra.covariance": ("models.covariances",),
    "algebra.evolution": ("blocks.portable.forecast",),
    "algebra.exact": ("solvers.forms", "solvers.operators"),
    "algebra.circulant": ("solvers.circulant",),
    "algebra.factor": ("blocks.factor",),
    "algebra.kernels": ("models.kernels",),
    "algebra.matrices": ("models.matrices",),
    "algebra.plan": ("blocks.portable.pair_lists",),
    "algebra.sparse": ("blocks.portable.sparse",),
    "analysis": (),
    "analysis.fill": ("gapfill.api",),
    "buffers": ("base.allocation", "blocks.buffers"),
    "experiments.fill": ("experiments.gapfill.job",),
    "experiments.scene": ("experiments.gapfill.scene",),
    "files.field": ("files.loading.observations",),
    "files.labels": ("files.output.labels",),
    "files.memory_guard": ("base.memory_guard",),
    "inference.exact": ("inference.exact_posterior",),
    "inference.factors": ("inference.factor_history",),
    "inference.means": ("inference.filter_pass",),
    "inference.model": ("models.state_space",),
    "inference.observations": ("models.observations",),
    "solvers.whole_covariance": ("solvers.operators",),
    "transforms": ("base.func_transforms",),
    "zarr_folders": ("files.zarr_folders",),
    **_into("", "base.", "arrays atomic_write entry_points random_numbers storage torch_internals"),
    **_into("experiments.", "experiments.paper.", "crps gibbs pictures scaling timing tpw"),
    **_into("files.", "files.arranging.", "arrangement cutting extent"),
    **_into("files.", "files.coordinates.", "axes names places projection"),
    **_into("files.", "files.loading.", "combining covariates outline remarks"),
    **_into("files.", "files.times.", "dates time_units timeline"),
    **_into("files.", "files.values.", "angles flags validity"),
}
# For some of those paths, the names that its classes had there, and those that they have now.
RENAMED = {
    "files.field": {"Field": "Observations"},
    "solvers.whole_covariance": {"Forms": "CovarianceOperators"},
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
        old_path = module.__name__.partition(".")[2]
        for path in MOVED[old_path]:
            names = vars(import_module(f"{__package__}.{path}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})
        for old_name, new_name in RENAMED.get(old_path, {}).items():
            setattr(module, old_name, getattr(module, new_name))


def install() -> None:
    """Make the old paths importable."""
    sys.meta_path.append(MovedModules())
