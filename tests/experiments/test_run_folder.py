"""What a run stores, and what a failed run leaves alone."""

import csv
import json
from pathlib import Path

import pytest
import torch
import yaml

from torchffbs.experiments.runner.staging import staged


def contents(folder: str) -> dict[str, bytes | None]:
    return {str(path): path.read_bytes() if path.is_file() else None for path in Path(folder).rglob("*")}


def test_a_run_stores_its_config_seed_versions_and_log(command, probe):
    metrics = command(*probe, "seed=7", "dtype=float32", "output_dir=out").metrics()
    assert (metrics["dtype"], metrics["undefined"]) == ("torch.float32", None)
    assert yaml.safe_load(Path("out/config.yaml").read_text())["dtype"] == "float32"
    record = json.loads(Path("out/run.json").read_text())
    assert (record["seed"], record["versions"]["torch"]) == (7, torch.__version__)
    assert next(csv.DictReader(Path("out/logs/metrics.csv").read_text().splitlines()))["loss"] == "0.5"
    assert list(Path().iterdir()) == [Path("out")]


def test_tensorboard_gets_the_metrics(command, probe):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    assert command(*probe, "logger=tensorboard", "output_dir=out").status == 0
    assert events.EventAccumulator("out/logs").Reload().Scalars("loss")[0].value == 0.5


@pytest.mark.slow
def test_the_seed_decides_the_numbers_and_each_run_gets_a_folder(command, probe):
    for seed in (0, 0, 1):
        assert command(*probe, f"seed={seed}").status == 0
    first, again, other = (json.loads(p.read_text())["draw"] for p in sorted(Path().rglob("metrics.json")))
    assert first == again
    assert all(first[name] != other[name] for name in first)


@pytest.mark.parametrize(
    ("failure", "expected"),
    [
        ("refuse", "try another"),
        ("fill_disk", "No space"),
        ("exhaust", "out of memory"),
        ("SIGINT", "interrupt"),
        ("SIGTERM", "interrupt"),
    ],
)
@pytest.mark.slow
def test_a_failed_run_harms_no_earlier_result(command, probe, failure, expected):
    assert command(*probe, "output_dir=out").status == 0
    before = contents(".")
    for folder in ("out", "new/out"):
        assert expected in command(*probe, "seed=1", f"options.then={failure}", f"output_dir={folder}").refusal()
        assert contents(".") == before


@pytest.mark.parametrize("name", ["result.txt", "metrics.json", "logs/metrics.csv"])
@pytest.mark.slow
def test_an_input_is_never_overwritten(command, probe, name):
    Path("logs").mkdir()
    Path(name).write_text("precious")
    before = contents(".")
    assert "overwrite an input" in command(name, *probe, "output_dir=.").refusal()
    assert contents(".") == before


def test_a_warning_is_one_line(command, probe):
    outcome = command(*probe, "options.then=warn")
    assert (outcome.status, outcome.err) == (0, "torchffbs: warning: needed jitter\n")


@pytest.mark.slow
def test_a_sweep_gathers_into_a_table_that_a_spreadsheet_reads_as_text(command, probe):
    assert command("-m", *probe, "variable==1+1,é", "seed=3,4", "output_dir=a ${b} 5%").status == 0
    assert command("--gather", "a ${b} 5%").status == 0
    rows = list(csv.DictReader(Path("a ${b} 5%/sweep.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [(row["job"], row["variable"], row["seed"]) for row in rows] == [
        ("0", "'=1+1", "3"),
        ("1", "'=1+1", "4"),
        ("2", "é", "3"),
        ("3", "é", "4"),
    ]
    assert rows[0]["draw.run"] == rows[2]["draw.run"] != rows[1]["draw.run"]
    assert "width" not in rows[0]


@pytest.mark.slow
def test_a_failed_job_fails_the_sweep_but_not_the_other_jobs(command, probe):
    outcome = command("-m", *probe, "options.then=refuse,finish", "output_dir=out")
    assert outcome.status == 1
    assert "try another" in outcome.err
    assert list(Path("out").rglob("metrics.json")) == [Path("out/1/metrics.json")]


@pytest.mark.parametrize("is_input", [False, True])
def test_a_new_result_leaves_no_stale_companion(is_input, tmp_path):
    for name in ("posterior.nc", "posterior.csv", "posterior_sd.tif", "notes.csv"):
        (tmp_path / name).write_text("old")
    with staged(tmp_path, [tmp_path / "posterior.csv"] * is_input) as stage:
        stage.path("posterior.nc").write_text("new")
    assert {path.name for path in tmp_path.iterdir()} == {"posterior.nc", "notes.csv", *["posterior.csv"] * is_input}


@pytest.mark.parametrize(("key", "resource"), [("samples", "disk"), ("forecast", "memory")])
def test_a_job_that_cannot_fit_is_refused_before_it_starts(command, key, resource):
    Path("data.csv").write_text("t,x,y,v\n1,0,0,1.5\n2,0,0,2.5\n1,1,1,3.5\n")
    message = command("data.csv", f"{key}={10**15}", "output_dir=out").refusal()
    assert f"GB of {resource}" in message
    assert f"lower {key}=" in message
    assert not Path("out").exists()
