"""Gather the runs in a folder into one CSV table."""

import csv
import json
import re
from pathlib import Path
from typing import Any

import yaml

from torchffbs.errors import InputError
from torchffbs.experiments.runner.keys import flatten
from torchffbs.experiments.runner.staging import staged

TABLE = "sweep.csv"


def gather(folder: Path) -> int:
    """Write `sweep.csv` in `folder`, and return its number of rows.

    Each finished run at any depth gives a row: its folder, the keys that differ between the runs, and
    its metrics, lists excepted.
    """
    jobs = [path.parent.relative_to(folder) for path in folder.rglob("metrics.json")]
    jobs = [job for job in jobs if not job.name.startswith(".") and (folder / job / "config.yaml").is_file()]
    if not jobs:
        raise InputError(f"there is no finished run in {folder}; give the output_dir of a sweep")
    jobs.sort(key=lambda job: re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(job)))

    configs = [_read(folder / job / "config.yaml") for job in jobs]
    varied = [
        key
        for key in dict.fromkeys(key for config in configs for key in config)
        if key not in ("output_dir", "experiment.description")
        and any(config.get(key) != configs[0].get(key) for config in configs)
    ]
    rows = []
    for job, config in zip(jobs, configs, strict=True):
        row = {"job": job.as_posix(), **{key: config.get(key) for key in varied}}
        for name, value in _read(folder / job / "metrics.json").items():
            if not isinstance(value, list):
                row[f"metrics.{name}" if name in ("job", *varied) else name] = value
        rows.append(row)

    columns = list(dict.fromkeys(name for row in rows for name in row))
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    with staged(folder) as stage, stage.path(TABLE).open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    return len(rows)


def _read(path: Path) -> dict[str, Any]:
    try:
        text = path.read_text(encoding="utf-8")
        return flatten(json.loads(text) if path.suffix == ".json" else yaml.safe_load(text))
    except (ValueError, AttributeError, yaml.YAMLError) as error:
        raise InputError(f"{path} is damaged; run that job again, or remove its folder") from error


def _cell(value: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value
