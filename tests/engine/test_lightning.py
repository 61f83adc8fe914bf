import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import train_on_processes
from cases import close

from torchffbs import StateSpaceModule
from torchffbs.lightning import LikelihoodTraining

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def test_two_processes_train_as_one_does(tmp_path):
    (tmp_path / "one").mkdir()
    trainer, module = train_on_processes.train(1, tmp_path / "one")
    untrained = StateSpaceModule(module.locations, module.hierarchy).double()
    assert module.noise_variance > untrained.noise_variance
    restored = LikelihoodTraining.load_from_checkpoint(trainer.checkpoint_callback.best_model_path, module=untrained)
    assert restored.module.noise_variance == module.noise_variance

    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [sys.executable, train_on_processes.__file__, "2", str(tmp_path)]
    subprocess.run(command, check=True, env=os.environ | loopback | {"OMP_NUM_THREADS": "1"}, timeout=240)
    for rank in (0, 1):
        for name, value in torch.load(tmp_path / f"{rank}.pt").items():
            close(value, module.state_dict()[name])


def test_a_learnt_velocity_forecasts_better():
    forecast_error = runpy.run_path(Path(__file__).parents[2] / "examples" / "learned_velocity.py")["forecast_error"]
    assert forecast_error(True, epochs=12) < 0.85 * forecast_error(False, epochs=12)
