"""One measurement for each step and place, as the reference instrument would have read it."""

import numpy as np
from scipy import special

from torchffbs.files.loading.combining import average_on
from torchffbs.files.loading.observations import Observations
from torchffbs.files.values.circle import Circle
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model import angles
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.outputs import Output

_LEAST_EXPOSURE = 1e-300  # keeps a count of no exposure, which is zero, from giving no number at all


def reference_measurements(observations: Observations, output: Output, model: JointModel) -> np.ndarray:
    """`(T, n)`: all that was read of an output, with NaN in its gaps. Outliers and held-out values are among it.

    A reading of the reference instrument stays as it is. Elsewhere the instruments' readings lose their offsets, and
    are averaged by their precisions.
    """
    if observations.readings is None:
        return observations.values
    record = Record.from_observations(observations)
    own = output.among(model.variables)
    if output.circle:
        corrected = _corrected_angles(record, own[0], own[1], output.circle)
    else:
        corrected = _corrected(record, own[0])

    count = record.rows_a_step
    noise_ratios = np.mean([each.instruments.noise_ratios[:count] for each in own], axis=0)
    weights = record.by_step(record.precision) / noise_ratios[:, None]
    if not own[0].family.has_noise:
        weights = weights * record.by_step(record.exposure).clip(min=_LEAST_EXPOSURE)
    has_value = record.by_step(record.has_value)
    steps, _, columns = np.nonzero(has_value)
    shape = observations.values.shape
    slot = np.ravel_multi_index((steps, columns), shape)
    means = average_on(output.circle, slot, corrected[has_value], observations.values.size, weights[has_value])

    measurements = means.reshape(shape)
    for trusted in np.flatnonzero(own[0].instruments.shares[:count] == 1):
        readings = record.by_step(record.values)[:, trusted]
        measurements = np.where(np.isnan(readings), measurements, readings)
    return measurements


def _offsets(record: Record, model: Model) -> np.ndarray:
    """What the instrument of each row reads above the reference, on the model's scale, as a column."""
    offsets = [instrument.offset for instrument in model.instruments.each[: record.rows_a_step]]
    return np.tile(offsets, record.steps)[:, None]


def _corrected(record: Record, model: Model) -> np.ndarray:
    """`(T, L, n)`: the readings without their offsets. A censored one is only a limit, and stays."""
    family = model.family
    offsets = _offsets(record, model)
    if not family.has_noise:
        return record.by_step(_corrected_counts(record, family, offsets))
    evidence = family.evidence(record)
    corrected = family.to_units(evidence.value - offsets, record.exposure)
    return record.by_step(np.where(evidence.is_exact, corrected, record.values))


def _corrected_counts(record: Record, family: Family, offsets: np.ndarray) -> np.ndarray:
    """The counts that the corrected rates give at the exposure of the results. They need not be whole."""
    rates = record.values / record.exposure.clip(min=_LEAST_EXPOSURE)
    if family.likelihood == "binomial":
        rates = special.expit(special.logit(rates.clip(0, 1)) - offsets)
    else:
        rates = rates * np.exp(-offsets)
    return rates * record.on_rows(record.usual_exposure)


def _corrected_angles(record: Record, of_sine: Model, of_cosine: Model, circle: Circle) -> np.ndarray:
    """`(T, L, n)`: the directions of the readings, once their sines and cosines have lost their offsets."""
    sine, cosine = angles.sine_and_cosine(record, circle)
    corrected_sine = sine.values - _offsets(record, of_sine)
    corrected_cosine = cosine.values - _offsets(record, of_cosine)
    return record.by_step(angles.direction(corrected_sine, corrected_cosine, circle))
