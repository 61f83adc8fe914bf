"""The text of `torchffbs --help`."""

from importlib.resources import files
from pathlib import Path

import yaml

from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.keys import declared

_TEXT = """\
Fill the gaps in space-time data, with uncertainty and joint posterior draws.

Usage:
  torchffbs                                 the main job on a simulated satellite scene
  torchffbs FILE... [key=value ...]         the main job on your data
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
    experiments = {
        name: ((yaml.safe_load(text) or {}).get("experiment") or {}).get("description") or ""
        for name, text in _group("experiment", config_dir).items()
    }
    keys = {f"{name}={key.example}": key.help for name, key, _ in declared(Config()) if key.example}
    groups = {f"{group}=": ", ".join(_group(group, config_dir)) for group in ("model", "data", "logger", "launcher")}
    return _TEXT.format(experiments=_columns(experiments), keys=_columns(keys), groups=_columns(groups))


def _group(group: str, config_dir: Path | None) -> dict[str, str]:
    """Return the text of each option of a config group, by name."""
    folders = [files("torchffbs.conf") / group, *([config_dir / group] if config_dir else [])]
    found = [path for folder in folders if folder.is_dir() for path in folder.iterdir()]
    return {
        path.name.removesuffix(".yaml"): path.read_text(encoding="utf-8")
        for path in sorted(found, key=lambda path: path.name)
        if path.name.endswith(".yaml")
    }


def _columns(rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join(f"  {left:{width}}  {right}".rstrip() for left, right in rows.items())
