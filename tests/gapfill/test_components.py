"""What every field that the model lists must do. A new one is tested here without a line of its own."""

from collections import Counter

import numpy as np
import pytest
from gappy_fields import shared_draw

from torchffbs.blocks.triangles import to_matrices
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.model.components import FURTHER_FIELDS, FitSoFar, MainField
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.spectral_sampler import SpectralSampler
from torchffbs.gapfill.model.transforms import Transform

POINTS = np.array([[0, 0], [0.6, 0.8], [0, -3], [8, 6], [-30, 0]], float)
DOMAIN = Domain.from_locations(POINTS)
MAIN = MainField(lengthscale=4.0, persistence=0.5, innovation_variance=1.5)
SO_FAR = FitSoFar(MAIN, noise_variance=0.1, domain=DOMAIN, has_time=True)
FIELDS = [MAIN, *(field.with_parameters(field.starting_values(SO_FAR)) for field in FURTHER_FIELDS)]


def test_no_two_parts_share_a_name():
    parts = Model(Transform()).parts
    assert set(Counter(name for part in parts for name in part.parameters).values()) == {1}
    assert len({part.label for part in parts}) == len(parts)


@pytest.mark.parametrize("field", FURTHER_FIELDS, ids=lambda field: field.label)
def test_a_further_field_is_absent_until_it_is_started(field):
    started = Model(Transform()).with_parameters(field.starting_values(SO_FAR))
    assert not field.is_present and [each.label for each in started.components] == [MAIN.label, field.label]
    assert {name for free in field.free_parameters(has_time=True) for name in free.names} <= set(field.parameters)


@pytest.mark.parametrize("field", FIELDS, ids=lambda field: field.label)
def test_the_three_forms_of_a_correlation_agree(field):
    places = np.arange(len(POINTS))[None]
    correlation = to_matrices(field.correlation(ValuePairs.between(DOMAIN, 0 * places, places)))[0].numpy()
    np.testing.assert_allclose(field.kernel(2.0, None).matrix(POINTS), 2 * correlation, atol=1e-12)

    sampler = SpectralSampler(seed=0, spacing=1.0, extent=DOMAIN.extent)
    draws = np.concatenate([shared_draw(sampler, field, POINTS, range(128), draw)[1:] for draw in range(30)])
    variogram = np.mean((draws[:, 1:] - draws[:, :1]) ** 2, axis=0) / 2
    np.testing.assert_allclose(variogram, field.variances().innovation * (1 - correlation[0, 1:]), rtol=0.1)
