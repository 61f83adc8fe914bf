"""Fixtures that run the command in this process, and a tiny experiment that reports what it was given."""

import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import pytest
from stand_in import DEVICE, stand_in

from torchffbs.experiments.command import main

PROBE = """
import errno, signal, warnings
import torch
from torchffbs.errors import InputError, NumericalWarning

def main(config, run):
    run.path("result.txt").write_text(str(config.seed))
    run.log({"loss": 0.5}, 0)
    match config.options["then"]:
        case "refuse":
            raise InputError("no such thing; try another")
        case "fill_disk":
            raise OSError(errno.ENOSPC, "No space left on device")
        case "SIGINT" | "SIGTERM" as name:
            if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:  # as it is in a shell's background job
                signal.signal(signal.SIGINT, signal.default_int_handler)
            signal.raise_signal(getattr(signal, name))
        case "exhaust":
            torch.empty(2**57)
        case "warn":
            warnings.warn("needed jitter", NumericalWarning)
    return {
        "files": [path.read_text() for path in run.files],
        "variable": config.variable,
        "dtype": run.to(torch.ones(1)).dtype,
        "draw": {"run": torch.rand((), generator=run.generator), "global": torch.rand(())},
        "undefined": float("nan"),
        "threads": torch.get_num_threads(),
        "source": __import__("torchffbs").__file__,
    }
"""

PROBE_CONFIG = """# @package _global_
experiment: {target: probe_experiment.main, reads_files: true, description: Reports its arguments}
options: {then: finish}
"""


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def refusal(self) -> str:
        """The one line of a failed command."""
        assert self.status != 0
        assert len(self.err.splitlines()) == 1, self.err
        return self.err

    def metrics(self, folder: str = "out") -> dict:
        assert self.status == 0, self.err
        text = Path(folder, "metrics.json").read_text()
        return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `torchffbs` in an empty folder. The model's figure is computed, but is drawn only in its own tests."""
    monkeypatch.setattr("torchffbs.experiments.gapfill.model_figure.plot_models", lambda path, _: path.touch())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def run(*words: str) -> Outcome:
        with mock.patch.dict(os.environ):
            return Outcome(main(words), *capsys.readouterr())

    return run


@pytest.fixture
def on_the_stand_in(command, monkeypatch):
    """Run the command with `device=` the stand-in, and return its outcome."""
    monkeypatch.setattr("torchffbs.experiments.runner.composition._check_device", lambda device: None)
    monkeypatch.setattr("torchffbs.experiments.runner.run.Run.log", lambda *_: None)  # Lightning knows no such device

    def run(*words):
        with stand_in() as counts:
            outcome = command(*words, f"device={DEVICE}", "output_dir=out")
        assert counts.launches["linalg_cholesky_ex"], outcome.err
        return outcome

    return run


@pytest.fixture(scope="session")
def probe(tmp_path_factory) -> tuple[str, ...]:
    """The arguments that choose the tiny experiment."""
    folder = tmp_path_factory.mktemp("probe") / "my configs (1)"
    (folder / "experiment").mkdir(parents=True)
    (folder / "probe_experiment.py").write_text(PROBE)
    (folder / "experiment" / "probe.yaml").write_text(PROBE_CONFIG)
    return ("--config-dir", str(folder), "experiment=probe")
