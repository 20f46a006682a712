from types import SimpleNamespace

import numpy as np
import pytest
import scipy.special
from scipy.signal import lfilter

from faultbank.estimators.alarm import (
    AlarmDelays,
    AlarmState,
    alarm_limit,
    fresh_steadier,
    independent_samples,
    pooled_strength,
    steady,
)
from faultbank.estimators.opinion import Opinion
from faultbank.evidence.features import MEMORIES, SIGNS

DELAYS = AlarmDelays()


def debounced(raw):
    return steady(raw[:, None], fresh_steadier(1, DELAYS), DELAYS.hysteresis)[:, 0]


def test_a_score_that_hovers_at_the_limit_gives_one_alarm():
    raw = np.r_[np.zeros(20), 1.2, 1.2, np.tile([0.9, 1.1], 30), np.zeros(20)]
    alarm = debounced(raw) >= 1
    assert np.count_nonzero(np.diff(alarm)) == 2
    assert not alarm[-10:].any()


def test_a_lone_spike_gives_none():
    assert debounced(np.array([0.1, 50.0, 0.1, 0.1])).max() < 1


@pytest.mark.parametrize("pole", [0.0, 0.9, 0.98])
def test_the_limit_keeps_its_rate_on_correlated_scores(pole):
    noise = np.random.default_rng(0).standard_normal((200, 3000, 1))
    logs = np.abs(lfilter([np.sqrt(1 - pole**2)], [1, -pole], noise, axis=1))
    limits = np.array([alarm_limit(log, 0.01, independent_samples([log])) for log in logs])
    true_rates = 2 * scipy.special.ndtr(-limits)
    assert 0.002 < true_rates.mean() < 0.0125


@pytest.mark.parametrize(
    ("logits", "energy", "rows"),
    [
        ([0, 1, 0], 2, 4),
        ([0, 0, 1], 2, 100 * np.log(3)),
        ([1, 0, 0], 2, 25 * np.log(3)),
        ([0, 0, 1], 99, 4),
    ],
)
def test_only_a_mild_untaught_or_recorded_fault_has_an_off_delay(logits, energy, rows):
    """Fading from 3 to the limit of 1 takes log 3 time constants, here of 100 rows or 25."""
    delays = DELAYS._replace(off_delays=(2.0, 0.5))  # as in format 2
    strength, blank = np.repeat([3.0, 0.0], 1000), np.zeros((2000, 1))
    opinion = Opinion(strength, np.tile(logits, (2000, 1)), blank, blank, blank)
    features = SimpleNamespace(signs=np.full((2000, MEMORIES, SIGNS), energy))
    score = pooled_strength(opinion, features, 50.0, 1, delays, AlarmState.start(1, delays))[
        1000:, 0
    ]
    assert np.count_nonzero(score >= DELAYS.hysteresis) == pytest.approx(rows, abs=4)
