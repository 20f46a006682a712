import numpy as np
import pandas as pd
import pytest

from faultbank.logs.write import csv_text
from faultbank.validation import health

NOISE = np.random.default_rng(0).standard_normal((1000, 3))


def test_only_the_redundant_columns_are_named():
    a, b, c = NOISE.T
    values = np.column_stack([a + 1e6, 1e-6 * b, np.full(1000, 7.0), b, c, 2 * a - c])
    assert sorted(health.redundant_columns(values)) == [2, 3, 5]


@pytest.mark.parametrize(
    ("signal", "reason"),
    [
        (np.sin(np.arange(1000) / 5), "is a single sine"),
        (np.r_[np.zeros(995), np.ones(5)], "hardly moves"),
        (50 + 1e-3 * NOISE[:, 0], "hardly moves"),
        (np.repeat(NOISE[:50, 0], 20), None),
    ],
)
def test_weak_excitation(signal, reason):
    assert health.weak_excitation(signal) == reason


def test_spikes_are_found_and_steps_are_not():
    values = np.repeat(NOISE[:20], 50, axis=0) + 0.05 * NOISE
    values[[10, 500], [0, 2]] += 40
    assert np.argwhere(health.find_spikes(values)).tolist() == [[10, 0], [500, 2]]


def test_no_name_becomes_a_formula():
    frame = pd.DataFrame({"=a": ["=1+1", "@x", "ok"], "size": [-1.5, np.nan, 2]})
    assert csv_text(frame).splitlines() == ["'=a,size", "'=1+1,-1.5", "'@x,", "ok,2"]
