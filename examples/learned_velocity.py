"""A small network learns, through the likelihood, how the wind drives a current that carries a field.

Each series has its own wind, which is known. The field is noisy and half missing, and no velocity is ever seen.
Run `python examples/learned_velocity.py`.
"""

import lightning
import torch
from torch import Tensor, nn

from torchffbs import (
    Hierarchy,
    StateSpaceModule,
    advection_diffusion,
    forecast,
    grid_locations,
    scores,
    simulate,
)
from torchffbs.lightning import LikelihoodTraining, SeriesDataModule

SHAPE, STEPS, SERIES, HELD_OUT = (12, 12), 6, 24, 8
LOCATIONS = grid_locations(SHAPE)
POSITIONS = (LOCATIONS / (SHAPE[0] - 1) * 2 - 1).float()  # from -1 to 1


def transport(velocity: Tensor) -> Tensor:
    """From `(series, n, 2)` velocities in cells a step to `(series, n, n)` sparse matrices."""
    return advection_diffusion(SHAPE, velocity=velocity.movedim(-1, 0).unflatten(-1, SHAPE))


class DrivenField(nn.Module):
    """A field carried by a current that a network predicts from place and wind; or, without it, by none."""

    def __init__(self, with_network: bool) -> None:
        super().__init__()
        self.field = StateSpaceModule(LOCATIONS, Hierarchy.build(LOCATIONS, 20), lengthscale=3.0)
        self.network = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 2)) if with_network else None

    def transport(self, wind: Tensor) -> Tensor | None:
        if self.network is None:
            return None
        return transport(self.network(torch.cat(torch.broadcast_tensors(POSITIONS.to(wind), wind[:, None]), -1)))

    def forward(self, y: Tensor, wind: Tensor) -> Tensor:
        return self.field(y, self.transport(wind))


@torch.no_grad()
def make_data(generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """The true fields, the data and the winds. The current is the wind turned by 45 degrees, plus a gyre."""
    wind = torch.randn(SERIES, 2, generator=generator)
    turn, gyre = torch.tensor([[0.6, 0.6], [-0.6, 0.6]]), POSITIONS.flip(1) * torch.tensor([0.7, -0.7])
    truth = StateSpaceModule(
        LOCATIONS, lengthscale=3.0, innovation_variance=0.05, noise_variance=0.02, persistence=0.97
    )
    x, y = simulate(truth.model(transport((wind @ turn)[:, None] + gyre)), STEPS, generator=generator)
    return x, y.masked_fill(torch.rand(y.shape, generator=generator) < 0.5, torch.nan), wind


def forecast_error(with_network: bool, epochs: int = 20) -> float:
    """Train on the first series; return the RMSE of forecasting the last step of the others."""
    lightning.seed_everything(0, verbose=False)
    x, y, wind = make_data(torch.Generator().manual_seed(0))
    module = DrivenField(with_network)
    trainer = lightning.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    trainer.fit(LikelihoodTraining(module), SeriesDataModule(y[:-HELD_OUT], wind[:-HELD_OUT], batch_size=8))
    with torch.no_grad():
        carried = module.transport(wind[-HELD_OUT:])
        state = module.field.smooth(y[-HELD_OUT:, :-1], carried).state
        return float(scores.rmse(forecast(module.field.model(carried), state, 1).mean, x[-HELD_OUT:, -1:]))


if __name__ == "__main__":
    errors = forecast_error(with_network=True), forecast_error(with_network=False)
    print("Forecast RMSE: {:.3f} with the network, {:.3f} without".format(*errors))
