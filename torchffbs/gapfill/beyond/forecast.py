"""Working data that go on after the record's end, with the same sites and the same mean."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.joint_model import LEVEL, JointModel
from torchffbs.gapfill.model.mean import MeanErrors, MeanTable, MeanTerms
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.working_data import ABSENT, Sites, WorkingData

_STREAM = 2  # of the seed; the mean's own errors take the two before it


def with_forecast(
    data: Sequence[WorkingData], longer: Sequence[Record], model: JointModel, seed: int
) -> list[WorkingData]:
    """Each variable's data at the steps of a `longer` record, which gives the times, covariates and exposure."""
    means = continued_means([each.mean.table for each in data], longer[0].clock, model, seed)
    return list(map(_continued, data, longer, model.variables, means))


def continued_means(means: Sequence[MeanTable], clock: Clock, model: JointModel, seed: int) -> list[MeanTable]:
    """Each variable's mean, with its errors, at the steps of a `clock` that goes on after its own."""
    errors = means[0].errors
    assert errors is not None
    lead = len(clock.time) - len(errors.draws.level)
    white = np.random.default_rng([seed, _STREAM]).standard_normal((len(means), lead, errors.draws.size))
    factor = np.linalg.cholesky(model.correlation_matrix(LEVEL))
    walks = np.tensordot(factor, white, axes=1).cumsum(axis=1)
    own = zip(means, model.variables, walks, strict=True)
    return [_continued_mean(table, clock, variable, walk) for table, variable, walk in own]


def _continued(data: WorkingData, longer: Record, model: Model, mean: MeanTable) -> WorkingData:
    further_rows = len(longer.values) - len(data.record.values)

    def padded(array: np.ndarray, fill: float) -> np.ndarray:
        return np.pad(array, [(0, further_rows), (0, 0)], constant_values=fill)

    record = replace(longer, domain=data.record.domain, values=padded(data.record.values, np.nan))
    return replace(
        data,
        record=record,
        evidence=model.family.evidence(record)._replace(precision=padded(data.evidence.precision, 1)),
        sites=Sites(padded(data.sites.value, 0), padded(data.sites.variance, ABSENT)),
        expected=padded(data.expected, np.nan),
        mean=mean.on(record),
        predicted=padded(data.predicted, np.nan),
        errors=padded(data.errors, np.nan),
        outliers=padded(data.outliers, False),
    )


def _continued_mean(table: MeanTable, clock: Clock, model: Model, walks: np.ndarray) -> MeanTable:
    """A wandering level stays where it was. Its draws go on by `(lead, s)` random `walks`, with steps of variance 1."""
    assert table.errors is not None
    lead = len(walks)
    design = table.basis.design
    basis = replace(table.basis, in_time=design.in_time(clock), of_places=model.places.basis(design.form, clock))

    def held(terms: MeanTerms) -> MeanTerms:
        return terms._replace(level=np.pad(terms.level, [(0, lead), (0, 0)], mode="edge"))

    step_sd = model.mean.wander_variance**0.5
    draws = held(table.errors.draws)
    draws.level[-lead:] += step_sd * walks
    # No data follow the walk, so one root can hold its variance at all steps.
    of_the_walk = basis.zeros(table.estimate.maps.shape[1], size=1)
    of_the_walk.level[-lead:, 0] = step_sd * np.sqrt(np.arange(1, lead + 1))
    roots = MeanTerms.joined([held(table.errors.roots), of_the_walk])
    return MeanTable(basis, held(table.estimate), MeanErrors(roots, table.errors.kriging_variance, draws))
