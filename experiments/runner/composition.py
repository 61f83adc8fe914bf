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
    if hydra.__version__.startswith("1.3."):
        return {"version_base": "1.3"}
    return {}


def hydra_overrides(arguments: Arguments) -> list[str]:
    """Return the overrides of a command, with the one that finds the user's own configs."""
    if arguments.config_dir is None:
        return list(arguments.overrides)
    search_path = quote(f"file://{arguments.config_dir}")
    return [*arguments.overrides, f"hydra.searchpath=[{search_path}]"]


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
            job_keys = [str(name) for name in composed if name != "hydra"]
            job = OmegaConf.masked_copy(composed, job_keys)
            configs.append(typed_config(job, has_files=bool(arguments.files)))
    return configs, composed.hydra


def typed_config(composed: DictConfig, *, has_files: bool) -> Config:
    """Return a job's composed config as a checked `Config`."""
    _check_names(composed, Config())
    merged = OmegaConf.merge(Config, composed)
    config = cast(Config, OmegaConf.to_object(merged))
    check_values(config)
    _check_device(config.device)
    _check_against_experiment(config, has_files=has_files)
    return config


@contextmanager
def explained() -> Iterator[None]:
    """Turn the errors of Hydra and OmegaConf, which run to many lines, into `InputError`."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise _explain(error) from error


def _check_device(device: str) -> None:
    """Refuse a device that is neither the CPU nor a CUDA GPU, with the reason if torch knows the device."""
    if re.fullmatch(r"cpu|cuda(:\d+)?", device):
        return
    from torchffbs.base.devices import require_supported_device  # loads torch

    require_supported_device(device)
    raise InputError(f"device is {device!r}, but must be cpu, cuda, or cuda:N for GPU number N")


def _check_against_experiment(config: Config, *, has_files: bool) -> None:
    """Refuse files and keys that do not suit the chosen experiment or its methods."""
    if has_files and not config.experiment.reads_files:
        raise InputError("this experiment simulates its data and reads no FILE; leave FILE out")
    if config.method and not config.experiment.methods:
        raise InputError("this experiment does not compare methods; leave method= out")
    if config.samples == 0 and config.experiment.methods:
        raise InputError("samples is 0, but this experiment needs at least 1")
    if "exact" in config.methods and config.tolerance is None:
        raise InputError("the method exact needs a tolerance, such as tolerance=1e-4")


def _job_overrides(arguments: Arguments) -> Iterator[tuple[str, ...]]:
    """Return the overrides of each job: one job for each combination of the swept values."""
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    choices_by_key = []
    for override in parser.parse_overrides(hydra_overrides(arguments)):
        line = str(override.input_line)
        key = override.get_key_element()
        if not override.is_sweep_override():
            choices_by_key.append([line])
        elif not arguments.multirun:
            raise InputError(f"{line} gives several values; add -m to sweep them, or write a list as [a,b]")
        elif override.is_discrete_sweep():
            choices_by_key.append([f"{key}={value}" for value in override.sweep_string_iterator()])
    if not all(choices_by_key):
        raise InputError("the sweep has no jobs, as one of its keys has no values")
    return itertools.product(*choices_by_key)


def _check_names(node: DictConfig, section: Any, prefix: str = "") -> None:
    """Refuse a misspelt key that Hydra let in because it came with a `+`.

    Args:
        node: A part of the composed config.
        section: The dataclass instance that declares the keys of that part.
        prefix: The dotted name of that part, with its final dot.
    """
    known = {entry.name for entry in fields(section)}
    for name in map(str, node):
        if name not in known:
            raise unknown_key(prefix + name, Config())
        default = getattr(section, name)
        if is_dataclass(default):
            _check_names(node[name], default, f"{prefix}{name}.")


def _explain(error: Exception) -> InputError:
    """Return an error of Hydra or OmegaConf as one line, with a remedy where one is known."""
    if isinstance(error, OverrideParseException):
        return InputError(f"cannot read {error.override!r}; put quotes round a value with special characters")
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        plugin = re.match("joblib|submitit(?=_local$|_slurm$)", name)
        if group == "hydra/launcher" and plugin:
            return InputError(f"the launcher {name} needs a plugin: pip install hydra-{plugin[0]}-launcher")
        if error.options:
            return InputError(f"there is no {group} {name!r}; choose from {', '.join(error.options)}")

    first_line, _, _ = str(error).strip().partition("\n")
    if unknown := re.match(r"Could not override '([^']+)'\.$", first_line):
        return unknown_key(unknown[1], Config())
    if isinstance(error.__cause__, OmegaConfBaseException):
        return _invalid_value(error.__cause__, where=first_line.removeprefix("Error merging override "))
    if isinstance(error, OmegaConfBaseException):
        return _invalid_value(error, where=error.full_key)
    return InputError(first_line)


def _invalid_value(error: OmegaConfBaseException, where: str | None) -> InputError:
    """Return OmegaConf's complaint as one line, after the key or the override that it is about."""
    complaint = str(error).splitlines()[0]
    complaint = re.sub(
        r"is incompatible with type hint .*int, float, str.*",
        "is not a number; give one, or one for each variable joined by +, as 0.1+4",
        complaint,
    )
    return InputError(f"{where or 'in the config'}: {complaint}")
