"""The text of `torchffbs --help`."""

from importlib.resources import files
from pathlib import Path

import yaml

from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.keys import declared

_TEXT = """\
Fill the gaps in space-time data, with uncertainty and joint posterior draws.

Usage:
  torchffbs                                 the gap filler on a simulated satellite scene
  torchffbs FILE... [key=value ...]         the gap filler on your data
  torchffbs experiment=NAME [key=value ...] one of the experiments below
  torchffbs -m key=a,b [key=value ...]      a sweep: one job for each combination
  torchffbs --gather FOLDER                 a sweep's metrics as one table, sweep.csv

Experiments:
{experiments}

Main keys, each with an example value:
{keys}

Groups:
{groups}

Flags:
  --cfg job            show every key with its value, and run nothing
  --config-dir FOLDER  find your own experiments and models there
  --version            show the version

Examples:
  torchffbs sst.nc variable=SST mask=sea holdout=0.01 output_dir=results
  torchffbs experiment=timing model.grid=68 repetitions=1
  torchffbs -m experiment=crps method=scalable width=20,50,80 hydra/launcher=joblib
"""


def usage(config_dir: Path | None = None) -> str:
    """Return the help, with the user's own experiments and models if `config_dir` has any."""
    experiments = {name: _description(text) for name, text in _group_options("experiment", config_dir).items()}
    keys = {f"{name}={key.example}": key.help for name, key, _ in declared(Config()) if key.example}
    groups = {}
    for group in ("model", "data", "logger", "launcher"):
        groups[f"{group}="] = ", ".join(_group_options(group, config_dir))
    return _TEXT.format(experiments=_two_columns(experiments), keys=_two_columns(keys), groups=_two_columns(groups))


def _description(text: str) -> str:
    """Return the key `experiment.description` of an experiment's YAML text, or an empty string if it has none."""
    config = yaml.safe_load(text) or {}
    experiment = config.get("experiment") or {}
    return experiment.get("description") or ""


def _group_options(group: str, config_dir: Path | None) -> dict[str, str]:
    """Return the YAML text of each option of a config group, by name. The user's own replace those shipped."""
    folders = [files("torchffbs.conf") / group]
    if config_dir:
        folders.append(config_dir / group)
    paths = []
    for folder in folders:
        if folder.is_dir():
            paths += [path for path in folder.iterdir() if path.name.endswith(".yaml")]
    paths.sort(key=lambda path: path.name)
    return {path.name.removesuffix(".yaml"): path.read_text(encoding="utf-8") for path in paths}


def _two_columns(rows: dict[str, str]) -> str:
    """Return an indented line for each entry, with the values aligned."""
    width = max(map(len, rows))
    lines = [f"  {left:{width}}  {right}".rstrip() for left, right in rows.items()]
    return "\n".join(lines)
