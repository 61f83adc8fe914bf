"""Help, text that stays text, and mistakes that end in one line before any work."""

import subprocess
import sys
from dataclasses import fields
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import hydra
import pytest
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from torchffbs.experiments.config import Config
from torchffbs.experiments.runner import composition
from torchffbs.experiments.runner.arguments import parse_arguments, quote
from torchffbs.experiments.runner.composition import compose_jobs
from torchffbs.experiments.runner.keys import declared, text_keys
from torchffbs.experiments.runner.targets import load_target
from torchffbs.files.options import ReadOptions

SHIPPED = sorted(
    f"{group.name}={option.name.removesuffix('.yaml')}"
    for group in files("torchffbs.conf").iterdir()
    if group.is_dir()
    for option in group.iterdir()
    if option.name.endswith(".yaml")
)


def configs(*words: str) -> list[Config]:
    return compose_jobs(parse_arguments(words))[0]


@pytest.mark.parametrize("choice", SHIPPED)
def test_every_shipped_config_composes(choice):
    (config,) = configs(choice) if choice.startswith("experiment=") else configs("experiment=crps", choice)
    assert callable(load_target(config.experiment.target))
    assert callable(load_target(config.model.target))


def test_method_limits_and_sweeps_what_an_experiment_runs():
    assert configs("experiment=gibbs")[0].methods == ["scalable", "low_rank", "exact"]
    swept = configs("-m", "experiment=gibbs", "method=standard,exact")
    assert [config.methods for config in swept] == [["standard"], ["exact"]]


def test_every_read_option_is_a_text_key():
    assert {entry.name for entry in fields(ReadOptions)} - {"angle"} <= text_keys(Config)
    (config,) = configs("variable=2020", "select=depth:10", "missing=-999|M")
    assert config.subset(ReadOptions, angle=False) == ReadOptions(variable="2020", select="depth:10", missing="-999|M")


def test_every_key_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "command.md").read_text(encoding="utf-8")
    assert [name for name, _, _ in declared(Config()) if f"`{name}`" not in page] == []


def test_help_lists_experiments_and_keys(command, probe):
    outcome = command("--help", *probe[:2])
    assert outcome.status == 0
    # Several of these words also occur in the prose and the examples, so each must start a row of its own.
    for row in ("fill ", "timing ", "crps ", "gibbs ", "tpw ", "scaling ", "width=", "holdout="):
        assert f"\n  {row}" in outcome.out
    assert "Reports its" in outcome.out


def test_help_and_mistakes_do_not_load_torch():
    # It would also be too late to set the variables that torch reads as it loads.
    script = (
        "import sys; from torchffbs.experiments.command import main;"
        "main(['--help']); main(['widht=3']); sys.exit('torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert done.returncode == 0, "torchffbs/__init__.py, which runs first, must import its names lazily"


def test_cfg_shows_the_config_and_runs_nothing(command):
    outcome = command("experiment=tpw", "--cfg", "job")
    assert outcome.status == 0
    assert "width: 52" in outcome.out
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("absent.nc", "no file 'absent.nc'"),
        ("widht=3", "did you mean 'width'"),
        ("+widht=3", "did you mean 'width'"),
        ("grid=68", "did you mean 'model.grid'"),
        ("width=many", "width=many"),
        ("width=0", "at least 1"),
        ("fixed.lengthscale=[1,2]", "one for each variable joined by +"),
        ("width=(", "cannot read"),
        ("width=10,20", "add -m"),
        ("-m width=10,-1", "width is -1"),
        ("--width 10", "key=value"),
        ("holdout=1", "below 1"),
        ("holdout=nan", "finite"),
        ("dtype=half", "float64, float32"),
        ("device=gpu", "cpu, cuda"),
        ("device=mps", "no float64"),
        ("experiment=table1", "choose from benchmark, crps"),
        ("experiment=crps method=fast", "choose from exact"),
        ("experiment=crps tolerance=null", "needs a tolerance"),
        ("experiment=pictures method=exact", "does not compare methods"),
        ("data.nc experiment=timing", "reads no FILE"),
        ("hydra/launcher=joblib", "add -m"),
        ("output_dir=data.nc/results", "is a file"),
        ("experiment.target=absent.main", "no module 'absent'"),
        ("--config-dir absent", "no folder"),
        ("--gather .", "no finished run"),
        (f"device=cuda:{torch.cuda.device_count()}", "device=cpu"),
    ],
)
def test_a_mistake_gives_one_line_and_writes_nothing(command, words, expected):
    Path("data.nc").touch()
    assert expected in command(*words.split()).refusal()
    assert list(Path().iterdir()) == [Path("data.nc")]


def test_names_stay_text(command, probe):
    names = ["width=3", "données (1), ${x}.nc", "it's [new].nc"]
    for name in names:
        Path(name).write_text(name)
    variable, folder = "T (°C), a=${b}", "résultats, ${...}"
    metrics = command(*names, *probe, f"variable={variable}", f"output_dir={folder}").metrics(folder)
    assert (metrics["files"], metrics["variable"]) == (names, variable)


def test_a_pattern_that_the_shell_left_alone_is_expanded(command, probe):
    for name in ("day2.nc", "day1.nc", "other.nc"):
        Path(name).write_text(name)
    assert command("day*.nc", *probe, "output_dir=out").metrics()["files"] == ["day1.nc", "day2.nc"]


def test_commas_sweep_a_text_key_unless_quoted():
    swept = configs("-m", "variable=007,sea temp,'a,b',null", "output_dir=a,b")
    assert [config.variable for config in swept] == ["007", "sea temp", "a,b", None]
    assert {config.output_dir for config in swept} == {"a,b"}


@settings(deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*"\\'\"${}=,é 1:", "${", "${a}"])).map("".join))
def test_quoted_text_survives_both_grammars(text):
    value = OverridesParser.create().parse_override(f"key={quote(text)}").value()
    assert OmegaConf.create({"key": value}).key == text


def test_hydra_1_4_is_given_no_version_base(command, probe, monkeypatch):
    """Hydra 1.4 warns of that argument, and without it behaves as 1.3 does with it. These stand in for it."""
    if not hydra.__version__.startswith("1.3."):
        pytest.skip("every other test runs on a later Hydra")
    given = []
    for module, name in ((hydra, "main"), (composition, "initialize_config_module")):

        def later(*arguments, earlier=getattr(module, name), **options):  # noqa: B008
            given.append(options)
            return earlier(*arguments, **options | {"version_base": "1.3"})

        monkeypatch.setattr(module, name, later)
    monkeypatch.setattr(composition, "hydra", SimpleNamespace(__version__="1.4.0"))
    command(*probe, "output_dir=out").metrics()
    assert given == [{}, {}]
