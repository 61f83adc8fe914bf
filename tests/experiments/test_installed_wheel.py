"""The wheel is complete, and sweeps run from it with each launcher."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("wheel")]  # so that one process builds it

ROOT = Path(__file__).parents[2]
FOLDERS = {"torchffbs": "torchffbs", "conf": "torchffbs/conf", "experiments": "torchffbs/experiments"}


def call(*words, **options) -> str:
    done = subprocess.run(words, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def installed(folder: Path, **environment: str) -> Path:
    """A folder with the package installed, by way of a source archive and a wheel, and none of its dependencies."""
    source = folder / "source"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, source]
    call(*build, cwd=folder, env=os.environ | environment)
    (wheel,) = folder.glob("*.whl")
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", folder / "site", wheel)
    return folder / "site"


@pytest.fixture(scope="module")
def site(tmp_path_factory) -> Path:
    """All instruction sets share their sources, so one that is not optimised shows that the archive can be built."""
    return installed(tmp_path_factory.mktemp("wheel"), TORCHFFBS_FLAGS="-O0", TORCHFFBS_BUILD="baseline")


def run_small(site, folder):
    """What a small experiment prints, and its record."""
    environment = {key: value for key, value in os.environ.items() if key != "TORCHFFBS_BACKEND"}
    words = ["experiment=crps", "model.grid=6", "data.steps=2", "method=scalable", "output_dir=out"]
    printed = call(site / "bin/torchffbs", *words, cwd=folder, env={**environment, "PYTHONPATH": str(site)})
    return printed, json.loads((folder / "out/run.json").read_text())


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no compiler")
def test_the_wheel_runs_on_the_compiled_path(site, tmp_path):
    printed, record = run_small(site, tmp_path)
    assert record["backend"] == "native" and "PyTorch path" not in printed


def test_without_a_compiler_it_installs_and_says_that_it_is_slow(tmp_path):
    site = installed(tmp_path, CC="false", CXX="false")
    printed, record = run_small(site, tmp_path)
    assert record["backend"] == "torch" and "PyTorch path" in printed and "C++ compiler" in printed


def test_the_wheel_holds_every_source_file(site):
    expected = [
        site / target / path.relative_to(ROOT / name)
        for name, target in FOLDERS.items()
        for path in (ROOT / name).rglob("*")
        if path.suffix in (".py", ".yaml", ".typed")
    ]
    assert site / "torchffbs/py.typed" in expected
    assert [path for path in expected if not path.exists()] == []


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_two_job_sweep_runs_from_another_folder(site, probe, tmp_path, launcher):
    name, results = "données (1), a=${b}.nc", "résultats (1), it's"
    (tmp_path / name).write_text("values")
    environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    words = ["-m", name, *probe, "variable=a b,${c}", f"output_dir={results}", f"hydra/launcher={launcher}"]
    call(site / "bin/torchffbs", *words, cwd=tmp_path, env={**environment, "PYTHONPATH": str(site)})

    jobs = [json.loads((tmp_path / results / job / "metrics.json").read_text()) for job in "01"]
    assert [(job["files"], job["variable"]) for job in jobs] == [(["values"], "a b"), (["values"], "${c}")]
    assert all(Path(job["source"]).is_relative_to(site) for job in jobs)
    assert {path.name for path in tmp_path.iterdir()} == {name, results}
    if launcher == "joblib":
        assert sum(job["threads"] for job in jobs) <= max(2, os.cpu_count())
