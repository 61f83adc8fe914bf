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
    jobs = _finished_jobs(folder)
    if not jobs:
        raise InputError(f"there is no finished run in {folder}; give the output_dir of a sweep")
    configs = [_read_flat(folder / job / "config.yaml") for job in jobs]
    varied = _varied_keys(configs)

    rows = []
    for job, config in zip(jobs, configs, strict=True):
        row: dict[str, Any] = {"job": job.as_posix()}
        row |= {key: config.get(key) for key in varied}
        for name, value in _read_flat(folder / job / "metrics.json").items():
            if isinstance(value, list):
                continue
            is_taken = name == "job" or name in varied
            column = f"metrics.{name}" if is_taken else name
            row[column] = value
        rows.append(row)

    with staged(folder) as stage:
        _write_table(stage.path(TABLE), rows)
    return len(rows)


def _finished_jobs(folder: Path) -> list[Path]:
    """Return the folder of each finished run, relative to `folder`, with 2 sorted before 10."""
    jobs = []
    for metrics_path in folder.rglob("metrics.json"):
        job = metrics_path.parent.relative_to(folder)
        is_hidden = job.name.startswith(".")  # The stage of an unfinished run is.
        if not is_hidden and (folder / job / "config.yaml").is_file():
            jobs.append(job)
    return sorted(jobs, key=_with_padded_numbers)


def _with_padded_numbers(job: Path) -> str:
    """Return a path with zeros before its numbers, so that they sort by value."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(job))


def _varied_keys(configs: list[dict[str, Any]]) -> list[str]:
    """Return the keys whose values differ between the configs, but for those that only label a run."""
    varied = []
    for key in _all_keys(configs):
        if key in ("output_dir", "experiment.description"):
            continue
        if any(config.get(key) != configs[0].get(key) for config in configs):
            varied.append(key)
    return varied


def _all_keys(mappings: list[dict[str, Any]]) -> list[str]:
    """Return each key that any of the mappings has, in order of appearance."""
    merged: dict[str, Any] = {}
    for mapping in mappings:
        merged |= mapping
    return list(merged)


def _read_flat(path: Path) -> dict[str, Any]:
    """Return a run's JSON or YAML file as one level with dotted names."""
    try:
        text = path.read_text(encoding="utf-8")
        content = json.loads(text) if path.suffix == ".json" else yaml.safe_load(text)
        return flatten(content)
    except (ValueError, AttributeError, yaml.YAMLError) as error:
        raise InputError(f"{path} is damaged; run that job again, or remove its folder") from error


def _write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write rows as a CSV file for a spreadsheet, with a column for each name that any row has."""
    columns = _all_keys(rows)
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow([_escape_formula(name) for name in columns])
        for row in rows:
            writer.writerow([_escape_formula(row.get(name)) for name in columns])


def _escape_formula(value: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value
