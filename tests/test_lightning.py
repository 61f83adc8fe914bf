import os
import runpy
import subprocess
import sys
from pathlib import Path

import lightning
import pytest
import torch
import train_on_processes
from cases import close, seeded

from torchffbs import StateSpaceModule, advection_diffusion, grid_locations
from torchffbs.lightning import LikelihoodTraining, SeriesDataModule

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_learnt_velocity_forecasts_better():
    forecast_error = runpy.run_path(Path(__file__).parents[1] / "examples" / "learned_velocity.py")["forecast_error"]
    assert forecast_error(True, epochs=12) < 0.85 * forecast_error(False, epochs=12)


@pytest.mark.parametrize("form", [torch.Tensor.coalesce, torch.Tensor.to_dense])
def test_each_series_trains_with_its_own_transport(form):
    y = torch.randn(5, 3, 12, generator=seeded(), dtype=torch.float64)
    transports = advection_diffusion((4, 3), velocity=torch.randn(2, 5, 1, 1, generator=seeded()))
    data = SeriesDataModule(y, form(transports), batch_size=3, num_validation=2)
    trained, by_hand = (StateSpaceModule(grid_locations((4, 3))).double() for _ in "ab")
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(LikelihoodTraining(trained), data)

    optimizer, matrices = torch.optim.Adam(by_hand.parameters(), 0.05), transports.to_dense()
    for _ in range(2):
        optimizer.zero_grad()
        (-by_hand(y[:3], matrices[:3]).sum() / y[:3].numel()).backward()
        optimizer.step()
    close(trainer.callback_metrics["val_loss"], -by_hand(y[3:], matrices[3:]).sum() / y[3:].numel(), 1e-6)


@pytest.mark.slow
def test_the_hybrid_beats_each_of_its_parts():
    errors = runpy.run_path(Path(__file__).parents[1] / "examples" / "hybrid_retrieval.py")["errors"]
    both, network, layer = (errors(*parts, steps=100)[0] for parts in [(True, True), (True, False), (False, True)])
    assert both < 0.85 * min(network, layer)
