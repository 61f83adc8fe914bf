"""Every example of the README and of the manual runs, and the reference has every public name.

A page's blocks run in order, in one namespace and one empty folder. With `REDRAW_PICTURES=1`, as `make pictures` sets
it, the pictures that the tutorials draw replace those in the manual.
"""

import inspect
import json
import os
import re
import shlex
import shutil
import sys
import textwrap
import tomllib
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import yaml
from matplotlib.figure import Figure

import torchffbs
from torchffbs.experiments.command import main
from torchffbs.experiments.gapfill import scene
from torchffbs.experiments.runner.arguments import parse_arguments
from torchffbs.experiments.runner.composition import compose_jobs

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
TUTORIALS = sorted(DOCS.glob("tutorials/*.md"))
PUBLIC_MODULES = ("dense", "distributions", "errors", "gapfill", "likelihoods", "lightning", "scores")

FENCE = re.compile(r"^ *(`{3,}|~{3,}) *(\w*)[^\n]*\n(.*?)^ *\1 *$", re.DOTALL | re.MULTILINE)
LOOKS_LIKE_CODE = re.compile(r"^(\$ |>>> |(torchffbs|make|pip|python3?|import|from)( |$))|torchffbs\.\w+\(", re.M)
# What stands for each word of a synopsis.
PLACEHOLDERS = {
    "FILE": "sst.nc",
    "FILE...": "sst.nc",
    "FOLDER": ".",
    "experiment=NAME": "experiment=crps",
    "key=a,b": "seed=0,1",
    "[key=value": "width=20",
    "...]": "samples=2",
}
SMALL = ("model.grid=6", "data.steps=2", "repetitions=1")
# The keys that make an experiment quick. One that is not here is only composed.
SHRUNK = {
    "fill": ("fit_width=8",),
    "crps": SMALL,
    "timing": SMALL,
    "pictures": SMALL,
    "nongaussian": (*SMALL, "data.observed=0.5"),
    "gibbs": (*SMALL, "gibbs.sweeps=4"),
    "tpw": (*SMALL, "data.observed=0.8", "holdout=0.2", "tpw.fit_iterations=2"),
    "lorenz": ("lorenz.variables=8", "lorenz.steps=6", "lorenz.burn_in=2", "repetitions=1"),
    "smoothing_gain": ("data.steps=3",),
}


def blocks(text: str) -> Iterator[tuple[str, str]]:
    """The kind and the code of each example. Formulas, listings and printed output are not examples."""
    for _, language, body in FENCE.findall(text):
        code = textwrap.dedent(body)
        if language in ("python", "yaml"):
            yield language, code
        elif language in ("sh", "bash", "shell") or (not language and LOOKS_LIKE_CODE.search(code)):
            yield "sh", code
        else:
            assert language in ("", "text"), f"nothing runs a block of {language}"
            assert not re.search(r"^(\$ |>>> |import |torchffbs .*=)", code, re.M), f"this example is not run:\n{code}"


def stand_in_grid() -> xr.Dataset:
    """Three days of a tiny sea, with gaps, a corner of land and a quality flag."""
    rng = np.random.default_rng(0)
    day, row, column = np.indices((3, 5, 7))
    sst = 18 + np.sin((column - day) / 3) + np.cos(row / 3) + rng.normal(0, 0.1, day.shape)
    sea = (row + column < 10)[0]
    axes = ("time", "lat", "lon")
    levels = {"flag_values": np.int8([3, 5]), "flag_meanings": "low_quality best_quality"}
    return xr.Dataset(
        {
            "SST": (axes, np.where(sea & ((day + row + column) % 5 > 0), sst, np.nan), {"units": "degC"}),
            "mask": (axes[1:], sea.astype("int8")),
            "quality_level": (axes, rng.choice([3, 5], day.shape, p=[0.1, 0.9]).astype("int8"), levels),
        },
        {"time": xr.date_range("2020-06-01", periods=3), "lat": 35 + np.arange(5) / 2, "lon": np.arange(7) / 2 - 4},
    )


def stand_in_table(variable: str) -> pd.DataFrame:
    """Ten days at six stations, of which every other one has the same instrument."""
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"lon": rng.uniform(-4, -2, 6), "lat": rng.uniform(35, 37, 6)})
    table = places.merge(pd.DataFrame({"date": pd.date_range("2020-06-01", periods=10)}), how="cross")
    level = np.sin(table.date.dt.day / 2 + table.lon)
    if variable == "cases":
        return table.assign(cases=rng.poisson(10 * np.exp(level)), population=rng.integers(900, 1100, len(table)))
    measured = {name: level + rng.normal(0, 0.1, len(table)) for name in variable.split("+")}
    return table.assign(**measured, platform=np.repeat(["A", "B"] * 3, 10))


def make_inputs(words: list[str]) -> None:
    """Make the files that a command reads, unless an earlier example has made them."""
    keys = dict(word.split("=", 1) for word in words if "=" in word)
    for word in words:
        path = Path(word.replace("*", "1"))
        if "=" in word or path.exists():
            continue
        if word.startswith("examples/"):
            shutil.copytree(ROOT / word, path)
        elif path.suffix == ".csv":
            stand_in_table(keys.get("variable", "temperature")).to_csv(path, index=False)
        elif path.suffix == ".nc":
            stand_in_grid().rename(SST=keys.get("variable", "SST")).to_netcdf(path)
        elif path.suffix == ".zarr":
            stand_in_grid().rename(SST=keys.get("variable", "SST")).to_zarr(path)
        elif word.endswith("/"):
            path.mkdir()
            for day in range(3):
                stand_in_grid().isel(time=[day]).to_netcdf(path / f"{day}.nc")
    if keys.get("at", "").endswith(".csv") and not Path(keys["at"]).exists():
        Path(keys["at"]).write_text("lon,lat\n-3,36\n")


def check_filled(result: xr.Dataset) -> None:
    """Each cell that is modelled has an estimate, an uncertainty and an interval at every step."""
    names = [name.removesuffix("_sd") for name in map(str, result.data_vars) if name.endswith("_sd")]
    assert names
    for name in names:
        mean, sd, lower, upper = (result[f"{name}_{part}"].values for part in ("mean", "sd", "lower", "upper"))
        modelled = np.isfinite(mean)
        assert modelled.mean() > 0.5 and (modelled == modelled[0]).all()
        assert (sd[modelled] > 0).all() and (lower[modelled] <= upper[modelled]).all()


def numbers(metrics: object) -> list[float]:
    if isinstance(metrics, dict | list):
        return [n for value in (metrics.values() if isinstance(metrics, dict) else metrics) for n in numbers(value)]
    return [metrics] if isinstance(metrics, float) else []


def run_torchffbs(words: list[str], shrink: bool, capsys: pytest.CaptureFixture[str]) -> None:
    """Run a command and check what it wrote, or check its config if it is a synopsis or cannot be made quick."""
    is_synopsis = any(word in PLACEHOLDERS for word in words)
    words = [PLACEHOLDERS.get(word, word) for word in words]
    make_inputs(words)
    arguments = parse_arguments(words)
    keys = dict(word.split("=", 1) for word in words if "=" in word)
    if arguments.help or arguments.version or arguments.cfg:
        capsys.readouterr()
        assert main(words) == 0 and re.search("width|torchffbs", capsys.readouterr().out)
        return
    if arguments.gather:
        if not is_synopsis:
            assert main(words) == 0
            assert len(pd.read_csv(arguments.gather / "sweep.csv")) == len([*arguments.gather.glob("*/metrics.json")])
        return

    smaller = SHRUNK.get(keys.get("experiment", "fill")) if shrink else ()
    leaves_the_process = keys.get("hydra/launcher", keys.get("launcher", "basic")) != "basic"
    leaves_the_process |= keys.get("cluster", "local") != "local"
    is_run = not (is_synopsis or smaller is None or leaves_the_process or keys.get("device", "cpu") != "cpu")
    if not is_run or any(key.partition("=")[0] in keys for key in smaller):
        configs, _ = compose_jobs(arguments)  # as it was typed
        assert configs and all(config.experiment.target for config in configs)
    if not is_run:
        return

    earlier = {path: path.stat().st_mtime_ns for path in Path().rglob("metrics.json")}
    # Rendering the command's own figures takes most of a tiny run, and they have tests of their own.
    with (
        mock.patch.object(Figure, "savefig", lambda _, path, **__: Path(path).touch()),
        mock.patch("torchffbs.experiments.gapfill.model_figure.plot_models", lambda path, _: path.touch()),
    ):
        assert main([*words, *smaller]) == 0, capsys.readouterr().err.splitlines()[-1]
    written = [path for path in Path().rglob("metrics.json") if path.stat().st_mtime_ns != earlier.get(path)]
    assert len(written) > 1 if arguments.multirun else len(written) == 1
    for path in written:
        assert any(numbers(json.loads(path.read_text())))
        if "experiment" not in keys and path.with_name("posterior.zarr").exists():
            check_filled(xr.load_dataset(path.with_name("posterior.zarr"), engine="zarr"))
        elif "experiment" not in keys:
            check_filled(xr.load_dataset(path.with_name("posterior.nc")))


def run_shell(code: str, shrink: bool, capsys: pytest.CaptureFixture[str]) -> None:
    """Run the lines that call torchffbs. Of those that install or build, check that what they name exists."""
    for line in code.replace("\\\n", " ").splitlines():
        match shlex.split(line, comments=True):
            case [] | ["python" | "python3", "-m", "venv", ".venv"] | ["source", ".venv/bin/activate"]:
                pass
            case ["torchffbs", *words]:
                with mock.patch.dict(os.environ):
                    run_torchffbs(words, shrink, capsys)
            case ["make", target, *settings]:
                assert re.search(rf"^{target}:", (ROOT / "Makefile").read_text(), re.MULTILINE), line
                for setting in settings if target in ("run", "benchmark") else ():
                    assert compose_jobs(parse_arguments(shlex.split(setting.removeprefix("ARGS="))))[0], line
            case ["pip", "install", package] if named := re.fullmatch(r"(?:\.|torchffbs)(?:\[(.+)\])?", package):
                extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
                assert not named[1] or set(named[1].split(",")) <= set(extras), line
            case ["python", script] if script.startswith("examples/"):  # the engine's tests run these
                assert (ROOT / script).is_file(), line
            case _:
                pytest.fail(f"nothing runs or checks this line: {line}")


def check_quick_start(cell, filled, sst, **_):
    assert abs(cell.sst_mean - (18 + np.sin(1) + np.cos(4 / 3))) < 0.2
    assert filled.notnull().all() and filled.where(sst.notnull()).equals(sst)


def check_satellite(error, truth, result, sea, cloud, **_):
    assert np.sqrt((error**2).mean()) < 0.3 * truth.std()
    assert result.attrs["velocity_x"] == pytest.approx(8.9, rel=0.25)  # one cell
    assert 0.8 < (abs(error) < 1.645 * result.sst_sd).sum() / error.count() < 0.99
    assert (result.sst_mean.notnull() == sea).all()
    assert result.sst_sd.where(cloud).mean() > result.sst_sd.where(~cloud).mean()


def check_stations(result, truths, **_):
    for name, truth in zip(("temperature", "temperature_at"), truths, strict=True):
        assert np.std(result[f"{name}_mean"].values[:, 0] - truth) < 0.3 * truth.std()
    width = (result.temperature_upper - result.temperature_lower)[:, 0]
    assert width[10:20].mean() > width[:10].mean()


def check_map(mapped, truth, crs, **_):
    assert crs.to_epsg() == 32632 and 0.3 < np.isnan(mapped).mean() < 0.6
    assert np.nanstd(mapped - truth) < 0.15 * truth.std()


def check_skewed_and_counts(skewed, counted, level, population, **_):
    assert skewed.attrs["transform"] == "log"
    assert skewed.pollutant_lower.min() > 0 and counted.cases_lower.min() == 0
    assert np.corrcoef(counted.cases_mean.values.ravel(), (np.exp(level) * population).values.ravel())[0, 1] > 0.9


def check_companion(alone, together, correlation, truth, **_):
    errors = [np.std(result.nitrate_mean.values - truth) for result in (alone, together)]
    assert errors[1] < 0.5 * errors[0] and correlation == pytest.approx(0.95, abs=0.03)
    assert 0.85 < ((together.nitrate_lower < truth) & (truth < together.nitrate_upper)).mean() < 0.97


def check_area_mean(draws, shortcut_sd, truth, **_):
    assert (draws.std("sample") > 2 * shortcut_sd)[3:6].all()
    assert (abs(draws.mean("sample") - truth.mean(("lat", "lon"))) < 3.5 * draws.std("sample")).all()


def check_tiles(result, **_):
    jumps = np.square(result.sst_samples[0, 1, 4:13].diff("lon")).mean("lat")
    assert result.tiles == 2 and result.largest_disagreement < 0.5 and jumps[15] < 2 * jumps[10:22].mean()


def check_own_model(filtered, posterior, truth, **_):
    assert (posterior.mean - truth).std() < 0.9 * (filtered.mean - truth).std()


def check_parameters(guess, estimate, error, kept, **_):
    assert guess.grad < 0 and abs(estimate - 0.3) < 2 * error < 0.1
    assert kept.mean().item() == pytest.approx(estimate, abs=error)


def check_fitted_model(model, sst, mean, later, noise, estimate, error, factor, **_):
    page = (DOCS / "tutorials/fitted-model.md").read_text(encoding="utf-8")
    assert all(line[:33] in page for line in str(model).splitlines())  # each part and parameter
    xr.testing.assert_allclose(mean, model.fill(sst, samples=0).sst_mean, atol=0.005)
    assert later.sizes["time"] == 6 and factor.grad.isfinite()
    assert abs(estimate - 0.04) < 2 * error and abs(noise.mean() - estimate) < 2 * error < 0.02


def check_sweeps(runs, **_):
    crps = runs.set_index("transform")["holdout.crps"]
    assert len(runs) == 3 and max(crps["log"], crps["sqrt"]) < 0.97 * crps["none"]


# What each page says of its results. A check takes the page's variables by name.
CLAIMS = {
    "quick-start": check_quick_start,
    "satellite": check_satellite,
    "stations": check_stations,
    "map": check_map,
    "skewed-and-counts": check_skewed_and_counts,
    "companion": check_companion,
    "area-mean": check_area_mean,
    "tiles": check_tiles,
    "fitted-model": check_fitted_model,
    "own-model": check_own_model,
    "parameters": check_parameters,
    "sweeps": check_sweeps,
}


def check_results(names: dict[str, object]) -> None:
    """The examples of a page left a posterior or a filled record, and each of those is sound."""
    means = [value.mean for value in names.values() if isinstance(getattr(value, "mean", None), torch.Tensor)]
    datasets = [value for value in names.values() if isinstance(value, xr.Dataset)]
    records = [dataset for dataset in datasets if "torchffbs_format_version" in dataset.attrs]
    assert means or records, "the page leaves no result to check; add a check of its own to CLAIMS"
    assert all(mean.isfinite().all() for mean in means)
    for record in records:
        check_filled(record)


def has_examples(page: Path) -> bool:
    """Whether a page has a fence that may hold an example. A test, and not the collection, reports a bad one."""
    try:
        return any(blocks(page.read_text(encoding="utf-8")))
    except AssertionError:
        return True


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """Work in an empty folder, and with a small built-in scene."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(scene, "_SHAPE", (6, 8))
    monkeypatch.setattr(scene, "_STEPS", 3)
    plt.switch_backend("agg")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield
    plt.close("all")


@pytest.mark.parametrize("page", [*filter(has_examples, PAGES)], ids=lambda page: page.relative_to(ROOT).as_posix())
@pytest.mark.slow
def test_the_examples_run(page, empty_folder, capsys):
    text, names = page.read_text(encoding="utf-8"), {}
    for kind, code in blocks(text):
        if kind == "python":
            exec(compile(code, f"an example of {page.name}", "exec"), names)
        elif kind == "yaml":
            assert isinstance(yaml.safe_load(code), dict)
        else:
            run_shell(code, page not in TUTORIALS, capsys)
    if page.stem in CLAIMS:
        CLAIMS[page.stem](**names)
    elif names:
        check_results(names)

    if page in TUTORIALS:
        (picture,) = re.findall(r"!\[[^]]+\]\((.+)\)", text)
        assert plt.imread(picture).std() > 0.05  # the page's code drew it, and it is not blank
        if os.environ.get("REDRAW_PICTURES") == "1":
            shutil.copyfile(picture, page.with_name(picture))
        assert plt.imread(page.with_name(picture)).shape == plt.imread(picture).shape
        assert page.with_name(picture).stat().st_size < 150_000


@pytest.mark.parametrize(
    "text",
    [
        "```pycon\n>>> 1\n```",
        "```text\ntorchffbs width=5\n```",
        "```\nimport torchffbs\n```",
        "```sh\ntorchfbs sst.nc\n```",
        "```sh\nmake nothing\n```",
        "```sh\npip install '.[nothing]'\n```",
        "```sh\ntorchffbs experiment=benchmark widht=5\n```",
    ],
)
def test_an_example_that_is_wrong_or_cannot_be_run_fails(text, empty_folder, capsys):
    with pytest.raises((AssertionError, pytest.fail.Exception, torchffbs.InputError)):
        for _, code in blocks(text):
            run_shell(code, True, capsys)


def test_the_reference_has_every_public_name():
    public = {f"torchffbs.{name}" for name in ("fill", *torchffbs.__all__) if name not in PUBLIC_MODULES}
    for name in PUBLIC_MODULES:
        module = import_module(f"torchffbs.{name}")
        members = getattr(module, "__all__", None) or [name for name, _ in inspect.getmembers(module, inspect.isclass)]
        # A name that the package itself offers is described once, under that shorter path.
        own = [member for member in members if getattr(module, member) is not getattr(torchffbs, member, None)]
        public |= {f"{module.__name__}.{member}" for member in own}

    described = set()
    for page in DOCS.glob("reference/*.md"):
        text = page.read_text(encoding="utf-8")
        for path in re.findall(r"^::: (\S+)", text, re.MULTILINE):
            described.add(path)
            assert re.search(rf"`[\w.]*\b{path.rpartition('.')[2]}`", text), f"{page.name} does not introduce {path}"
    assert not public - described
