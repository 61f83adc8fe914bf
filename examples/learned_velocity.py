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

SHAPE = (12, 12)
STEPS = 6
SERIES = 24
HELD_OUT = 8  # the last series, which are forecast and not trained on
LOCATIONS = grid_locations(SHAPE)
POSITIONS = (LOCATIONS / (SHAPE[0] - 1) * 2 - 1).float()  # from -1 to 1


def advection(velocity: Tensor) -> Tensor:
    """Return the `(series, n, n)` sparse matrices that carry a field at `(series, n, 2)` cells a step."""
    maps_by_axis = velocity.movedim(-1, 0).unflatten(-1, SHAPE)
    return advection_diffusion(SHAPE, velocity=maps_by_axis)


class DrivenField(nn.Module):
    """A field carried by a current that a network predicts from place and wind; or, without it, by none."""

    def __init__(self, with_network: bool) -> None:
        super().__init__()
        self.field = StateSpaceModule(LOCATIONS, Hierarchy.build(LOCATIONS, width=20), lengthscale=3.0)
        self.network = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 2)) if with_network else None

    def transport(self, wind: Tensor) -> Tensor | None:
        """Return the `(series, n, n)` transport under `(series, 2)` winds, or None without a network."""
        if self.network is None:
            return None
        positions, winds = torch.broadcast_tensors(POSITIONS.to(wind), wind[:, None])
        velocity = self.network(torch.cat([positions, winds], -1))
        return advection(velocity)

    def forward(self, y: Tensor, wind: Tensor) -> Tensor:
        return self.field(y, self.transport(wind))


@torch.no_grad()
def make_data(generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Return the true fields, the data and the winds. The current is the wind turned by 45 degrees, plus a gyre."""
    wind = torch.randn(SERIES, 2, generator=generator)
    turn = torch.tensor([[0.6, 0.6], [-0.6, 0.6]])
    gyre = POSITIONS.flip(1) * torch.tensor([0.7, -0.7])
    current = (wind @ turn)[:, None] + gyre
    truth = StateSpaceModule(
        LOCATIONS, lengthscale=3.0, innovation_variance=0.05, noise_variance=0.02, persistence=0.97
    )
    x, y = simulate(truth.model(advection(current)), STEPS, generator=generator)
    is_gap = torch.rand(y.shape, generator=generator) < 0.5
    return x, y.masked_fill(is_gap, torch.nan), wind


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
    training_data = SeriesDataModule(y[:-HELD_OUT], wind[:-HELD_OUT], batch_size=8)
    trainer.fit(LikelihoodTraining(module), training_data)
    with torch.no_grad():
        transport = module.transport(wind[-HELD_OUT:])
        state = module.field.smooth(y[-HELD_OUT:, :-1], transport).state
        last_step = forecast(module.field.model(transport), state, 1).mean
        return float(scores.rmse(last_step, x[-HELD_OUT:, -1:]))


if __name__ == "__main__":
    error_with = forecast_error(with_network=True)
    error_without = forecast_error(with_network=False)
    print(f"Forecast RMSE: {error_with:.3f} with the network, {error_without:.3f} without")
