"""A network and a torchffbs layer, trained together through the smoother to fill the gaps under clouds.

A satellite sees a drifting field. Thick cloud hides it. Thin cloud makes it look colder and noisier, by amounts that
no model is told. A second channel shows the clouds' brightness. The network corrects each value and says how far to
trust it, and the layer carries those values into the gaps. Each part is also trained alone, for comparison.
Run `python examples/hybrid_retrieval.py`.
"""

from typing import NamedTuple

import lightning
import torch
from torch import Tensor, nn

from torchffbs import (
    Hierarchy,
    Matern,
    StateSpaceModel,
    StateSpaceModule,
    advection_diffusion,
    grid_locations,
    hvs,
    scores,
    simulate,
)
from torchffbs.lightning import SeriesDataModule

SHAPE = (16, 16)
STEPS = 6
LOCATIONS = grid_locations(SHAPE)


class Scenes(NamedTuple):
    """The data, with NaN under thick cloud; the clouds' brightness; and the true field. Each is `(count, T, n)`."""

    y: Tensor
    brightness: Tensor
    truth: Tensor


class Errors(NamedTuple):
    """The RMSE of a filled field, over all cells and over those that thick cloud hid."""

    everywhere: float
    under_cloud: float


def random_fields(count: int, evolution: Tensor | float, initial: Matern, innovation: Matern) -> Tensor:
    """Return `(count, T, n)` exact draws of a field with this evolution and these covariances."""
    model = StateSpaceModel(
        LOCATIONS,
        evolution=evolution,
        initial_covariance=initial,
        innovation_covariance=innovation,
        noise_variance=1.0,
        initial_mean=torch.zeros(count, 1),
    )
    return simulate(model, STEPS).x.float()


def make_scenes(count: int) -> Scenes:
    """Simulate drifting fields, the clouds above them, and what the satellite sees."""
    eddies = Matern(1.0, 4.0, 1.5)
    drift = 0.97 * advection_diffusion(SHAPE, velocity=(0.4, -0.8))
    truth = random_fields(count, drift, initial=eddies, innovation=0.1 * eddies)
    sky = Matern(1.0, 4.0, 2.5)
    cloud = random_fields(count, 0.5, initial=sky, innovation=0.75 * sky)

    haze = torch.sigmoid(5 * (cloud + 0.5))
    noise_sd = 0.1 + 0.5 * haze
    y = truth - 1.5 * haze + noise_sd * torch.randn_like(truth)
    brightness = cloud + 0.1 * torch.randn_like(cloud)
    return Scenes(y.masked_fill(cloud > 0, torch.nan), brightness, truth)


class Network(nn.Module):
    """Gives each cell a value and a log noise variance, from all that lies within 7 cells and 3 steps of it."""

    def __init__(self, channels: int = 12) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv3d(3, channels, 3, padding="same"),
            nn.SiLU(),
            nn.Conv3d(channels, channels, 3, padding="same", dilation=(1, 2, 2)),
            nn.SiLU(),
            nn.Conv3d(channels, channels, 3, padding="same", dilation=(1, 4, 4)),
            nn.SiLU(),
            nn.Conv3d(channels, 2, 1),
        )

    def forward(self, y: Tensor, brightness: Tensor) -> tuple[Tensor, Tensor]:
        values = y.nan_to_num()
        is_gap = y.isnan().to(y)
        images = torch.stack([values, is_gap, brightness], 1).unflatten(-1, SHAPE)
        correction, log_noise = self.layers(images).flatten(-2).unbind(1)
        return values + correction, log_noise


class Layer(nn.Module):
    """The smoothing mean of a field whose covariances, drift and measurement bias are learnt."""

    def __init__(self) -> None:
        super().__init__()
        hierarchy = Hierarchy.build(LOCATIONS, width=30)
        self.field = StateSpaceModule(LOCATIONS, hierarchy, lengthscale=2.0, smoothness=1.5)
        self.velocity = nn.Parameter(torch.zeros(2))
        self.bias = nn.Parameter(torch.zeros(()))

    def forward(self, y: Tensor, noise_factor: Tensor | float = 1.0) -> Tensor:
        model = self.field.model(advection_diffusion(SHAPE, velocity=self.velocity))
        model = model.replace(noise_variance=self.field.noise_variance * noise_factor)
        return hvs(model, y - self.bias, self.field.hierarchy).mean


class GapFiller(lightning.LightningModule):
    """The network, the layer or both, trained on the mean squared error against the truth."""

    def __init__(self, with_network: bool, with_layer: bool) -> None:
        super().__init__()
        self.network = Network() if with_network else None
        self.layer = Layer() if with_layer else None

    def forward(self, y: Tensor, brightness: Tensor) -> Tensor:
        if self.network is None:
            return self.layer(y)
        values, log_noise = self.network(y, brightness)
        if self.layer is None:
            return values
        corrected_y = values.masked_fill(y.isnan(), torch.nan)
        noise_factor = log_noise.clamp(-4, 4).exp()
        return self.layer(corrected_y, noise_factor)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        y, brightness, truth = batch
        return (self(y, brightness) - truth).square().mean()

    def configure_optimizers(self) -> dict:
        groups = []
        if self.network is not None:
            groups.append({"params": self.network.parameters(), "lr": 0.01})
        if self.layer is not None:
            groups.append({"params": self.layer.parameters(), "lr": 0.05})
        optimizer = torch.optim.Adam(groups)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def errors(with_network: bool, with_layer: bool, steps: int, seed: int = 0) -> Errors:
    """Train on 512 scenes, and return the errors on 64 new ones."""
    lightning.seed_everything(seed, verbose=False)
    training = make_scenes(512)
    test = make_scenes(64)
    filler = GapFiller(with_network, with_layer)
    trainer = lightning.Trainer(
        max_steps=steps, accelerator="cpu", logger=False, enable_checkpointing=False, enable_model_summary=False
    )
    trainer.fit(filler, SeriesDataModule(training.y, training.brightness, training.truth, batch_size=4))
    with torch.no_grad():
        mean = filler(test.y, test.brightness)
    is_gap = test.y.isnan()
    return Errors(
        everywhere=float(scores.rmse(mean, test.truth)),
        under_cloud=float(scores.rmse(mean[is_gap], test.truth[is_gap])),
    )


if __name__ == "__main__":
    results = {
        "network and layer": errors(with_network=True, with_layer=True, steps=400),
        "layer alone": errors(with_network=False, with_layer=True, steps=400),
        "network alone": errors(with_network=True, with_layer=False, steps=400),
        "network alone, trained 4 times as long": errors(with_network=True, with_layer=False, steps=1600),
    }
    print(f"{'RMSE on new scenes':40} everywhere  under cloud")
    for name, rmse in results.items():
        print(f"{name:40} {rmse.everywhere:10.3f} {rmse.under_cloud:12.3f}")
