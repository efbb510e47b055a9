import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feederflex.controller.forecast.days import DAY, Calendar
from feederflex.controller.forecast.forecaster import Forecaster
from feederflex.study.tables.forecast import Forecasting
from tests.support.demand import HALF_HOUR, demand_kw, pattern_kw, steps, sun_kw, wander

TIMES = steps("2021-01-04", 150)
NOW = pd.Timestamp("2021-05-14 12:00", tz="UTC")  # a Friday


def forecaster(zone="UTC", step=HALF_HOUR, quantity="net", **settings):
    return Forecaster(Calendar(step, zone), quantity, Forecasting(**settings))


def test_it_learns_the_day_and_the_week():
    forecast = forecaster().forecast(demand_kw(TIMES), NOW)
    assert forecast.method == "smoothing"
    assert list(forecast.times) == list(pd.date_range(NOW, periods=48, freq=HALF_HOUR))
    # Saturday is 200 kW lower than any of the five days before it.
    np.testing.assert_allclose(forecast.mean_kw, pattern_kw(forecast.times), atol=35)


@pytest.mark.parametrize(("method", "days"), [("seasonal_naive", 7), ("yesterday", 1)])
def test_the_naive_methods_repeat_the_past(method, days):
    history = demand_kw(TIMES, 50)
    forecast = forecaster(method=method).forecast(history, NOW)
    np.testing.assert_allclose(forecast.mean_kw, history[forecast.times - days * DAY])


def test_errors_come_close_to_the_best_possible_and_quantiles_hold():
    """For a first-order autoregression, the best forecast h steps ahead misses by sqrt(1 - memory^2h)."""
    history, errors, inside = demand_kw(steps("2021-01-04", 260), 100, memory=0.9), [], []
    for now in history.index[100 * 48 : -48 : 50]:
        forecast = forecaster().forecast(history, now)
        actual = history[forecast.times].to_numpy()
        errors.append(actual - forecast.mean_kw)
        inside.append((forecast.quantile_kw(0.1) < actual) & (actual < forecast.quantile_kw(0.9)))
    best_kw = 100 * np.sqrt(1 - 0.9 ** (2 * np.arange(1, 49)))
    ratios = np.sqrt(np.mean(np.square(errors), axis=0)) / best_kw
    assert ratios[0] < 1.15 and ratios.mean() < 1.2
    assert np.mean(inside) == pytest.approx(0.8, abs=0.04)


def test_scenarios_are_coherent_in_time_and_open_from_the_latest_value():
    forecast = forecaster().forecast(demand_kw(TIMES, 100, memory=0.9), NOW)
    errors = forecast.scenarios_kw - forecast.mean_kw[:, None]
    assert errors.shape == (48, 60)
    assert np.corrcoef(errors[20:-1].ravel(), errors[21:].ravel())[0, 1] == pytest.approx(0.9, abs=0.05)
    assert errors[0].std() < 0.6 * errors[30].std()


def test_the_present_measurement_is_the_first_step_and_moves_the_next():
    history = demand_kw(TIMES, 100, memory=0.9)
    low, high = (forecaster().forecast(history, NOW, current_kw=value) for value in (900.0, 1100.0))
    assert (high.scenarios_kw[0] == 1100).all()
    assert high.mean_kw[1] - low.mean_kw[1] == pytest.approx(0.9 * 200, rel=0.15)


def test_nothing_from_the_present_step_on_is_read():
    history = demand_kw(TIMES, 50)
    changed = history.where(history.index < NOW, 5000.0)
    models = [forecaster().train(series, NOW) for series in (history, changed)]
    np.testing.assert_array_equal(models[0].slopes, models[1].slopes)
    first, second = (
        forecaster().forecast(s, NOW + HALF_HOUR / 2, model=models[0]) for s in (history, changed)
    )
    np.testing.assert_array_equal(first.scenarios_kw, second.scenarios_kw)


def test_gaps_false_zeros_and_spikes_are_not_learned():
    clean = demand_kw(TIMES, 20)
    faulty = clean.drop(clean[NOW - 5 * DAY : NOW - 4 * DAY].index)
    faulty[NOW - 2 * DAY : NOW - 1.5 * DAY] = 0.0
    faulty[NOW - 0.75 * DAY : NOW - 0.7 * DAY] = 9000.0
    faulty[NOW - 3 * DAY] = np.inf
    expected, found = (forecaster().forecast(history, NOW) for history in (clean, faulty))
    np.testing.assert_allclose(found.mean_kw, expected.mean_kw, atol=40)
    assert np.abs(found.scenarios_kw - found.mean_kw[:, None]).max() < 150


@pytest.mark.parametrize("days", [0.1, 4])
def test_a_lasting_change_is_followed(days):
    history = demand_kw(TIMES, 20, memory=0.97)
    history[NOW - days * DAY :] += 2000
    forecast = forecaster().forecast(history, NOW)
    assert forecast.mean_kw[0] == pytest.approx(history[NOW], abs=400)


@pytest.mark.parametrize(
    "now", ["2021-03-27 23:00", "2021-10-30 23:00", "2021-10-31 00:30", "2021-10-31 01:15"]
)
def test_demand_follows_the_local_clock_over_its_changes(now):
    history = demand_kw(steps("2021-01-04", 320, "Europe/London")).tz_convert("UTC")
    forecast = forecaster("Europe/London").forecast(history, pd.Timestamp(now, tz="UTC"))
    assert (np.diff(forecast.times) == HALF_HOUR).all()
    np.testing.assert_allclose(forecast.mean_kw, pattern_kw(forecast.times), atol=45)


def test_finer_history_is_averaged():
    fine = demand_kw(steps("2021-04-01", 50, step=pd.Timedelta(minutes=5)), 30)
    hourly = forecaster(step=pd.Timedelta(hours=1))
    expected = hourly.forecast(fine.resample("1h").mean(), NOW)
    np.testing.assert_allclose(hourly.forecast(fine, NOW).mean_kw, expected.mean_kw)


def test_generation_is_never_negative_and_is_nothing_at_night():
    history = pd.Series(sun_kw(TIMES) * np.clip(0.6 + 0.4 * wander(len(TIMES), 0.95), 0, 1), TIMES)
    forecast = forecaster(quantity="generation").forecast(history, NOW)
    assert forecast.scenarios_kw.min() == 0
    assert not forecast.scenarios_kw[sun_kw(forecast.times) == 0].any()
    assert 150 < forecast.mean_kw[-1] < 450


def test_with_no_history_and_no_prior_the_latest_value_lasts():
    nothing = pd.Series(dtype=float)
    assert forecaster().forecast(nothing, NOW).method == "none"
    forecast = forecaster().forecast(nothing, NOW, current_kw=700.0)
    assert forecast.method == "persistence"
    np.testing.assert_allclose(forecast.mean_kw, 700)
    assert forecast.quantile_kw(0.1)[-1] < 650 < 750 < forecast.quantile_kw(0.9)[-1]


@given(
    minutes=st.sampled_from([5, 15, 60, 360]),
    days=st.floats(0, 50),
    missing=st.floats(0, 1),
    size=st.sampled_from([0, -3, 1e6]),
    method=st.sampled_from(["auto", "seasonal_naive", "yesterday"]),
    quantity=st.sampled_from(["net", "generation"]),
    zone=st.sampled_from(["UTC", "Asia/Kathmandu", "America/Santiago"]),
    count=st.integers(1, 100),
)
def test_any_history_gives_a_finite_forecast(minutes, days, missing, size, method, quantity, zone, count):
    step, random = pd.Timedelta(minutes=minutes), np.random.default_rng(0)
    times = pd.date_range(end=NOW, periods=int(days * 1440 / minutes), freq=step)
    history = pd.Series(size * random.random(len(times)), times).mask(random.random(len(times)) < missing)
    ours = forecaster(zone, step, quantity, method=method)
    model = ours.train(history, NOW) if minutes > 15 else None
    with np.errstate(all="raise", under="ignore"):
        forecast = ours.forecast(history, NOW, count, model=model)
    assert forecast.scenarios_kw.shape[0] == count and forecast.scenarios_kw.shape[1] >= 12
    assert np.isfinite(forecast.scenarios_kw).all() and np.isfinite(forecast.mean_kw).all()


class TestLearning:
    @staticmethod
    def fortnightly(days=220):
        """A pattern that repeats every two weeks, which smoothing cannot follow."""
        times = steps("2021-01-04", days)
        levels = np.random.default_rng(1).normal(0, 150, 14)
        return demand_kw(times, 20) + np.resize(levels, days).repeat(48)

    def test_it_needs_enough_history(self):
        history = self.fortnightly()
        assert forecaster().train(history, history.index[41 * 48]) is None
        assert forecaster().train(history, history.index[42 * 48]) is not None

    def test_a_model_that_wins_is_used(self):
        history = self.fortnightly()
        model = pickle.loads(pickle.dumps(forecaster().train(history, history.index[180 * 48])))
        misses = {}
        for now in history.index[180 * 48 : 194 * 48 : 48]:
            for forecast in (forecaster().forecast(history, now, model=used) for used in (model, None)):
                misses.setdefault(forecast.method, []).append(forecast.mean_kw - history[forecast.times])
        assert np.abs(misses["learned"]).mean() < 0.5 * np.abs(misses["smoothing"]).mean()

    def test_it_is_dropped_once_it_loses(self):
        history = self.fortnightly(300)
        model = forecaster().train(history, history.index[180 * 48])
        later = history.index[180 * 48 :]
        history[later] = demand_kw(later, 200, memory=0.995)
        assert forecaster().forecast(history, later[0], model=model).method == "learned"
        assert forecaster().forecast(history, later[60 * 48], model=model).method == "smoothing"


def test_day_ahead_error_on_a_measured_year(shared):
    from benchmarks.forecast import day_ahead, demand_kw, mae_kw

    frame = day_ahead(demand_kw(), pd.date_range("2019-01-01", "2019-12-31", tz="UTC"))
    assert len(frame) == 365 * 48
    assert mae_kw(frame) <= 0.7 * 212
