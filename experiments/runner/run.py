"""What an experiment gets besides its config."""

import sys
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchffbs.base.progress import watched
from torchffbs.experiments.runner.keys import flatten
from torchffbs.experiments.runner.lazy_fabric import LazyFabric
from torchffbs.experiments.runner.stage_bar import FORMAT, StageBar
from torchffbs.experiments.runner.staging import Stage

if TYPE_CHECKING:
    from lightning.fabric import Fabric


class Run:
    """One run's device, inputs, randomness, outputs and reporting.

    Attributes:
        device: Where to compute.
        dtype: The floating-point type to compute in.
        files: The FILE arguments as absolute paths, in the order given.
        generator: A CPU generator seeded with `seed`.
        output_dir: Where the outputs will be once the run has succeeded. Write them to `path(name)`.
        summary: Lines to print when the run has succeeded.
    """

    def __init__(
        self,
        fabric: LazyFabric,
        device: torch.device,
        dtype: torch.dtype,
        seed: int,
        files: Sequence[Path],
        stage: Stage,
    ) -> None:
        self.device = device
        self.dtype = dtype
        self.files = list(files)
        self.generator = torch.Generator().manual_seed(seed)
        self.output_dir = stage.destination
        self.summary: list[str] = []
        self._seed = seed
        self._stage = stage
        self._fabric = fabric

    @property
    def fabric(self) -> "Fabric":
        """Lightning's Fabric, with the run's device, precision and logger. Its first use loads Lightning."""
        return self._fabric.get()

    def path(self, name: str) -> Path:
        """Return where to write the output `name`. Ask early: this raises if it would replace an input."""
        return self._stage.path(name)

    def to(self, values: Tensor) -> Tensor:
        """Return floating-point `values` on the run's device and in its dtype."""
        return values.to(self.device, self.dtype)

    def generator_for(self, purpose: str, device: torch.device | str = "cpu") -> torch.Generator:
        """Return a new generator that depends on the seed and `purpose`, and not on what else has run.

        Give a sampler one on `run.device`, so that its noise is drawn there and need not be copied.
        """
        sequence = np.random.SeedSequence([self._seed, zlib.crc32(purpose.encode())])
        seed = int(sequence.generate_state(1)[0])
        return torch.Generator(device).manual_seed(seed)

    def log(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        """Send numbers to the logger. Nested mappings get dotted names."""
        self.fabric.log_dict(flatten(metrics), step)

    def progress(self, description: str, total: int | None = None, stages: bool = False) -> tqdm:
        """Return a progress bar, to use in a `with` block and `update()`. Unequal `stages` give it no rate."""
        # A redirected bar, as in a cluster's log, adds a line at each refresh.
        interval = 0.1 if sys.stderr.isatty() else 10.0
        # The time left then comes from the mean pace, and not from that of the last moments.
        of_stages = {"bar_format": FORMAT, "smoothing": 0, "miniters": 0} if stages else {}
        return tqdm(desc=description, total=total, leave=False, mininterval=interval, dynamic_ncols=True, **of_stages)

    @contextmanager
    def stages(self, names: Sequence[str] | Mapping[str, float]) -> Iterator[Callable[[str, str], None]]:
        """Show a progress bar, and yield a function that takes the stage that starts and a piece of work within it.

        A mapping says about how long each stage takes. The bar moves within a stage as the library reports its work.
        """
        costs = names if isinstance(names, Mapping) else dict.fromkeys(names, 1.0)
        with self.progress(next(iter(costs)), total=1, stages=True) as bar:
            stage_bar = StageBar(bar, costs)
            with watched(stage_bar.advance):
                yield stage_bar.start

    def say(self, line: str) -> None:
        """Print a line now, above any progress bar."""
        tqdm.write(line)
        sys.stdout.flush()
