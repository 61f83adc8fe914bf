"""The progress bar of a job in stages."""

import io

import pytest
from tqdm import tqdm

from torchffbs.base import progress
from torchffbs.experiments.runner.stage_bar import FORMAT, StageBar


def test_the_bar_moves_within_a_stage_by_its_cost_and_never_back():
    bar = tqdm(total=1, file=io.StringIO(), bar_format=FORMAT)
    stages = StageBar(bar, {"short": 1, "none": 0, "long": 3})
    with progress.watched(stages.advance):
        progress.advance(0.4)
        assert bar.n == pytest.approx(0.1)
        stages.start("long", "work")
        positions = progress.each([0.5, 0.5], lambda done: progress.advance(done) or bar.n)
        assert positions == pytest.approx([0.25 + 0.75 / 4, 1 - 0.75 / 4])
        progress.advance(0.1)
    assert str(bar).startswith("100%") and str(bar).endswith("left, long work")
