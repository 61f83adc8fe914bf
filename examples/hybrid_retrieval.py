"""A network and a torchffbs layer, trained together through the smoother to fill the gaps under clouds.

A satellite sees a drifting field. Thick cloud hides it. Thin cloud makes it look colder and noisier, by amounts that
no model is told. A second channel shows the clouds' brightness. The network corrects each value and says how far to
trust it, and the layer carries those values into the gaps. Each part is also trained alone, for comparison.
Run `python examples/hybrid_retrieval.py`.
"""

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

SHAPE, STEPS = (16, 16), 6
LOCATIONS = grid_locations(SHAPE)


def random_fields(count: int, evolution: Tensor | float, start: Matern, change: Matern) -> Tensor:
    """`(count, T, n)` exact draws."""
    model = StateSpaceModel(
        LOCATIONS,
        evolution=evolution,
        initial_covariance=start,
        innovation_covariance=change,
        noise_variance=1.0,
        initial_mean=torch.zeros(count, 1),
    )
    return simulate(model, STEPS).x.float()


def make_scenes(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The data, with NaN under thick cloud; the clouds' brightness; and the truth. Each is `(count, T, n)`."""
    eddies, sky = Matern(1.0, 4.0, 1.5), Matern(1.0, 4.0, 2.5)
    truth = random_fields(count, 0.97 * advection_diffusion(SHAPE, velocity=(0.4, -0.8)), eddies, 0.1 * eddies)
    cloud = random_fields(count, 0.5, sky, 0.75 * sky)
    haze = torch.sigmoid(5 * (cloud + 0.5))
    y = truth - 1.5 * haze + (0.1 + 0.5 * haze) * torch.randn_like(truth)
    return y.masked_fill(cloud > 0, torch.nan), cloud + 0.1 * torch.randn_like(cloud), truth


class Network(nn.Module):
    """Gives each cell a value and a log noise variance, from all that lies within 7 cells and 3 steps of it."""

    def __init__(self, channels: int = 12) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, reach in ((3, 1), (channels, 2), (channels, 4)):
            layers += [nn.Conv3d(inputs, channels, 3, padding="same", dilation=(1, reach, reach)), nn.SiLU()]
        self.layers = nn.Sequential(*layers, nn.Conv3d(channels, 2, 1))

    def forward(self, y: Tensor, brightness: Tensor) -> tuple[Tensor, Tensor]:
        images = torch.stack([y.nan_to_num(), y.isnan().to(y), brightness], 1).unflatten(-1, SHAPE)
        correction, log_noise = self.layers(images).flatten(-2).unbind(1)
        return y.nan_to_num() + correction, log_noise


class Layer(nn.Module):
    """The smoothing mean of a field whose covariances, drift and measurement bias are learnt."""

    def __init__(self) -> None:
        super().__init__()
        self.field = StateSpaceModule(LOCATIONS, Hierarchy.build(LOCATIONS, 30), lengthscale=2.0, smoothness=1.5)
        self.velocity, self.bias = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(()))

    def forward(self, y: Tensor, noise_factor: Tensor | float = 1.0) -> Tensor:
        model = self.field.model(advection_diffusion(SHAPE, velocity=self.velocity))
        model = model.replace(noise_variance=self.field.noise_variance * noise_factor)
        return hvs(model, y - self.bias, self.field.hierarchy).mean


class GapFiller(lightning.LightningModule):
    """Either part or both, trained on the mean squared error against the truth."""

    def __init__(self, with_network: bool, with_layer: bool) -> None:
        super().__init__()
        self.network, self.layer = Network() if with_network else None, Layer() if with_layer else None

    def forward(self, y: Tensor, brightness: Tensor) -> Tensor:
        if self.network is None:
            return self.layer(y)
        values, log_noise = self.network(y, brightness)
        if self.layer is None:
            return values
        return self.layer(values.masked_fill(y.isnan(), torch.nan), log_noise.clamp(-4, 4).exp())

    def training_step(self, batch: list[Tensor]) -> Tensor:
        y, brightness, truth = batch
        return (self(y, brightness) - truth).square().mean()

    def configure_optimizers(self) -> dict:
        rates = [(self.network, 0.01), (self.layer, 0.05)]
        optimizer = torch.optim.Adam([{"params": part.parameters(), "lr": rate} for part, rate in rates if part])
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def errors(with_network: bool, with_layer: bool, steps: int, seed: int = 0) -> tuple[float, float]:
    """Train on 512 scenes; return the RMSE on 64 new ones, everywhere and under thick cloud."""
    lightning.seed_everything(seed, verbose=False)
    training, (y, brightness, truth) = make_scenes(512), make_scenes(64)
    filler = GapFiller(with_network, with_layer)
    trainer = lightning.Trainer(
        max_steps=steps, accelerator="cpu", logger=False, enable_checkpointing=False, enable_model_summary=False
    )
    trainer.fit(filler, SeriesDataModule(*training, batch_size=4))
    with torch.no_grad():
        mean = filler(y, brightness)
    return float(scores.rmse(mean, truth)), float(scores.rmse(mean[y.isnan()], truth[y.isnan()]))


if __name__ == "__main__":
    results = {
        "network and layer": errors(True, True, 400),
        "layer alone": errors(False, True, 400),
        "network alone": errors(True, False, 400),
        "network alone, trained 4 times as long": errors(True, False, 1600),
    }
    print(f"{'RMSE on new scenes':40} everywhere  under cloud")
    for name, (everywhere, hidden) in results.items():
        print(f"{name:40} {everywhere:10.3f} {hidden:12.3f}")
