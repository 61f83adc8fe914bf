"""Compose the configs of a command's jobs with Hydra, and refuse a bad one before any work."""

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any, cast

import hydra
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchffbs.errors import InputError
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.arguments import Arguments, quote
from torchffbs.experiments.runner.keys import check_values, unknown_key

CONFIG_MODULE = "torchffbs.conf"

ConfigStore.instance().store(name="schema", node=Config)


def version_base() -> dict[str, Any]:
    """Return the argument by which Hydra 1.3 behaves as later versions do. They warn if they are given it."""
    return {"version_base": "1.3"} if hydra.__version__.startswith("1.3.") else {}


def hydra_overrides(arguments: Arguments) -> list[str]:
    """Return the overrides of a command, with the one that finds the user's own configs."""
    if arguments.config_dir is None:
        return list(arguments.overrides)
    return [*arguments.overrides, f"hydra.searchpath=[{quote(f'file://{arguments.config_dir}')}]"]


def compose_jobs(arguments: Arguments) -> tuple[list[Config], DictConfig]:
    """Return the checked config of each job of a command, and Hydra's own config."""
    configs = []
    with explained(), initialize_config_module(CONFIG_MODULE, **version_base()):
        for overrides in _job_overrides(arguments):
            try:
                composed = compose("config", list(overrides), return_hydra_config=True)
            except ValueError as error:
                # Hydra's own error for a group that is given a number or null.
                raise _explain(error) from error
            job = OmegaConf.masked_copy(composed, [str(name) for name in composed if name != "hydra"])
            configs.append(typed_config(job, has_files=bool(arguments.files)))
    return configs, composed.hydra


def typed_config(composed: DictConfig, *, has_files: bool) -> Config:
    """Return a job's composed config as a checked `Config`."""
    _check_names(composed, Config())
    config = cast(Config, OmegaConf.to_object(OmegaConf.merge(Config, composed)))
    check_values(config)
    if not re.fullmatch(r"cpu|cuda(:\d+)?", config.device):
        from torchffbs.base.arrays import require_supported_device  # loads torch

        require_supported_device(config.device)
        raise InputError(f"device is {config.device!r}, but must be cpu, cuda, or cuda:N for GPU number N")
    if has_files and not config.experiment.reads_files:
        raise InputError("this experiment simulates its data and reads no FILE; leave FILE out")
    if config.method and not config.experiment.methods:
        raise InputError("this experiment does not compare methods; leave method= out")
    if config.samples == 0 and config.experiment.methods:
        raise InputError("samples is 0, but this experiment needs at least 1")
    if "exact" in config.methods and config.tolerance is None:
        raise InputError("the method exact needs a tolerance, such as tolerance=1e-4")
    return config


@contextmanager
def explained() -> Iterator[None]:
    """Turn the errors of Hydra and OmegaConf, which run to many lines, into `InputError`."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise _explain(error) from error


def _job_overrides(arguments: Arguments) -> Iterator[tuple[str, ...]]:
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    axes = []
    for override in parser.parse_overrides(hydra_overrides(arguments)):
        line, key = str(override.input_line), override.get_key_element()
        if not override.is_sweep_override():
            axes.append([line])
        elif not arguments.multirun:
            raise InputError(f"{line} gives several values; add -m to sweep them, or write a list as [a,b]")
        elif override.is_discrete_sweep():
            axes.append([f"{key}={value}" for value in override.sweep_string_iterator()])
    if not all(axes):
        raise InputError("the sweep has no jobs, as one of its keys has no values")
    return itertools.product(*axes)


def _check_names(node: DictConfig, section: Any, prefix: str = "") -> None:
    """Refuse a misspelt key that Hydra let in because it came with a `+`."""
    known = {entry.name for entry in fields(section)}
    for name in map(str, node):
        if name not in known:
            raise unknown_key(prefix + name, Config())
        if is_dataclass(getattr(section, name)):
            _check_names(node[name], getattr(section, name), f"{prefix}{name}.")


def _explain(error: Exception) -> InputError:
    message = str(error).strip().partition("\n")[0]
    if isinstance(error, OverrideParseException):
        return InputError(f"cannot read {error.override!r}; put quotes round a value with special characters")
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and (extra := re.match("joblib|submitit(?=_local$|_slurm$)", name)):
            return InputError(f"the launcher {name} needs a plugin: pip install hydra-{extra[0]}-launcher")
        if error.options:
            return InputError(f"there is no {group} {name!r}; choose from {', '.join(error.options)}")
    if missing := re.match(r"Could not override '([^']+)'\.$", message):
        return unknown_key(missing[1], Config())
    cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else error
    if isinstance(cause, OmegaConfBaseException):
        where = message.removeprefix("Error merging override ") if cause is not error else cause.full_key
        return InputError(f"{where or 'in the config'}: {str(cause).splitlines()[0]}")
    return InputError(message)
