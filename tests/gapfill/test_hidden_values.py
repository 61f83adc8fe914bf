"""`holdout_by`, and the validation's tests at whole places and of forecasts."""

import numpy as np
import pytest
from coupled_records import HEAT, given
from gappy_fields import at_stations, gappy_field, path_covariance, record_of
from station_records import rms

import torchffbs
from torchffbs.errors import InputError
from torchffbs.gapfill.fitting.folds import folds_of_forecasts, folds_of_places
from torchffbs.gapfill.fitting.holdout import hold_out
from torchffbs.gapfill.model.fixable import FIXABLE
from torchffbs.gapfill.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

STEPS = 20
SCATTERED = np.random.default_rng(0).uniform(0, 8, (20, 2))
POINTS = record_of(at_stations(SCATTERED.T, SCATTERED)).domain.locations  # in the order of a record's columns
DATA = gappy_field(POINTS, STEPS, HEAT, missing=0.2).data
RECORD = record_of(DATA)
KEYS = {"fixed": {name: HEAT[name] for name in FIXABLE}, "samples": 0}


def hidden_by(kind, share=0.2, record=RECORD):
    return hold_out(record, Settings(holdout=share, holdout_by=kind))


def test_whole_places_and_the_last_steps_are_hidden():
    is_left_out = hidden_by("place").any(axis=0)
    assert is_left_out.sum() == 4
    np.testing.assert_array_equal(hidden_by("place"), RECORD.has_value & is_left_out)
    np.testing.assert_array_equal(hidden_by("end"), RECORD.has_value & (np.arange(STEPS) >= 16)[:, None])


def test_a_block_is_a_run_of_steps_at_near_places():
    grid = record_of(gappy_field((16, 16), STEPS, HEAT, missing=0).data)
    steps, places = np.nonzero(hidden_by("block", share=1e-6, record=grid))
    assert len(steps) == 16 and np.ptp(steps) == 1
    assert sorted(np.ptp(grid.domain.locations[places], axis=0)) == [1, 3]
    assert hidden_by("block", record=grid).mean() == pytest.approx(0.2)


def test_empty_places_and_steps_do_not_change_what_is_hidden():
    wider = np.pad(DATA.values, [(0, 5), (0, 3)], constant_values=np.nan)
    record = record_of(at_stations(wider, np.vstack([POINTS, POINTS[:3] + 30])))
    for kind in ("place", "block", "end"):
        np.testing.assert_array_equal(hidden_by(kind, record=record)[:STEPS, :20], hidden_by(kind))


@pytest.mark.parametrize("kind", ["place", "block", "end"])
def test_the_scores_are_those_of_leaving_the_values_out_by_hand(kind):
    hidden = hidden_by(kind)
    by_hand = torchffbs.fill(DATA.where(~hidden), **KEYS)
    result = torchffbs.fill(DATA, holdout=0.2, holdout_by=kind, **KEYS)
    assert (result.holdout_by, result.holdout_values) == (kind, hidden.sum())
    assert result.holdout_rmse == pytest.approx(rms((by_hand.v_mean - DATA).values[hidden]))


@pytest.mark.slow
def test_tiles_hide_the_same_places():
    result = torchffbs.fill(DATA, holdout=0.2, holdout_by="place", window=10, forecast=2, **KEYS)
    whole = torchffbs.fill(DATA, holdout=0.2, holdout_by="place", **KEYS)
    assert result.holdout_values == whole.holdout_values
    assert result.holdout_rmse == pytest.approx(whole.holdout_rmse, rel=0.01)


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (DATA, {"holdout": 0.1, "holdout_by": "station"}, "it must be value, place, block or end"),
        (DATA, {"holdout_by": "end"}, "add a share"),
        (DATA[:1], {"holdout": 0.1, "holdout_by": "end"}, "they lie at one step"),
        (DATA[:, :1], {"holdout": 0.1, "holdout_by": "place"}, "they lie at one place"),
    ],
)
def test_what_cannot_be_held_out_is_refused(data, keys, message):
    with pytest.raises(InputError, match=message):
        torchffbs.fill(data, **keys)


def dense_rmse(folds):
    """That of predicting the folds' values under the true model, about an unknown constant."""
    prior = path_covariance(POINTS, STEPS, HEAT) + 1e3
    y = DATA.values.ravel()
    errors = []
    for (hidden,), steps in folds:
        seen = (RECORD.has_value & ~hidden).ravel()
        mean, _ = given(prior, np.eye(len(y))[seen], y[seen], np.full(seen.sum(), HEAT["noise_variance"]))
        errors.append((mean - y).reshape(hidden.shape)[steps][hidden[steps]])
    return rms(np.concatenate(errors))


def test_the_validation_tests_what_is_asked_for():
    keys = KEYS | {"fixed": {name: value for name, value in KEYS["fixed"].items() if name != "level_variance"}}
    result = torchffbs.fill(DATA, at=[[5.0, 5.0]], forecast=2, fit_width=8, **keys)
    at_places = folds_of_places([RECORD], slice(0, STEPS), 1.0, np.random.default_rng([0, 5]))
    assert result.validation_place_rmse == pytest.approx(dense_rmse(at_places), rel=0.05)

    in_forecasts = folds_of_forecasts([RECORD], STEPS, 1.0, horizon=2)
    assert (result.validation_forecast_steps, result.validation_forecast_values) == (2, RECORD.has_value[-6:].sum())
    assert result.validation_forecast_rmse == pytest.approx(dense_rmse(in_forecasts), rel=0.05)
    assert result.validation_forecast_rmse > 1.5 * result.validation_rmse
