from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
from sklearn.decomposition import PCA
from sklearn.metrics import roc_curve

from faultbank.estimators.verdicts import Verdicts
from faultbank.evaluation.baselines import Pca
from faultbank.evaluation.intervals import median_interval, rate_interval
from faultbank.evaluation.metrics import Scorecard
from faultbank.evaluation.operating_curve import OperatingCurve
from faultbank.faults.catalogue import Episode, Labels
from faultbank.reports.sketch import Sketch


def test_figures_equal_a_count_by_hand():
    card, names = Scorecard(), ["a", "b"]
    for episodes, said in (
        ([], [-1] * 9 + [0]),
        ([Episode(0, 2.0, 4, 10)], [-1] * 6 + [1, 0, 0, -2]),
        ([Episode(1, 2.0, 6, 10)], [1] + [-1] * 9),
    ):
        sizes = {"size": np.full(10, 2.2), "half_width": np.linspace(-0.55, 0.35, 10)}
        verdicts = replace(Verdicts.blank(10, 2), fault=np.array(said), **sizes)
        card.add(np.arange(10) / 2, Labels.of(episodes, 10, 1, 0.5), names, verdicts, names)
    expected = {"false_alarm_rate": 0.1, "detection_rate": 0.4, "right_fault_rate": 0.2, "delay": 1}
    expected |= {"never_detected": 1, "size_error": 0.1, "interval_coverage": 0.5}
    expected |= {"spill_rate": 0.1}
    assert {key: card.summary()[key] for key in expected} == pytest.approx(expected)
    assert card.confusion_matrix(names).to_numpy().tolist() == [
        [9, 1, 0, 0],
        [2, 2, 1, 1],
        [4, 0, 0, 0],
    ]


def test_pca_equals_scikit_learn():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 5))
    standard = (rows - rows.mean(axis=0)) / rows.std(axis=0, ddof=1)
    peer = PCA(2, whiten=True).fit(standard)
    scores = peer.transform(standard)
    expected = (
        (scores**2).sum(axis=1),
        ((standard - peer.inverse_transform(scores)) ** 2).sum(axis=1),
    )
    np.testing.assert_allclose(Pca.fit(rows, 2).statistics(rows), expected)


def test_a_sketch_of_a_million_rows_is_small_and_keeps_one_rows_peak():
    values, sketch = np.zeros((1_000_000, 1)), Sketch(1)
    values[654_321] = 7
    for piece in np.array_split(values, 13):
        sketch.add(piece)
    assert len(sketch.high) <= 1600
    assert np.flatnonzero(sketch.high).tolist() == [654_321 // sketch.stride]


@pytest.mark.parametrize(("hits", "runs"), [(0, 1), (0, 30), (3, 10), (20, 20)])
def test_an_interval_over_all_or_nothing_runs_is_clopper_and_pearsons(hits, runs):
    exact = scipy.stats.binomtest(hits, runs).proportion_ci(0.9)
    found = rate_interval(50.0 * (np.arange(runs) < hits), np.full(runs, 50.0))
    assert found == pytest.approx(tuple(exact), abs=0.02)


def test_intervals_cover_where_few_runs_have_most_of_the_alarms():
    rates = np.random.default_rng(0).beta(0.05, 0.95, (200, 8))
    low, high = np.transpose([rate_interval(own, np.ones(8)) for own in rates])
    assert ((low <= 0.05) & (0.05 <= high)).mean() >= 0.9
    assert median_interval(np.arange(1.0, 21)) == (6, 15)  # as in the tables of the sign test
    assert np.isnan(median_interval(np.arange(4.0))).all()


def test_the_operating_curve_equals_scikit_learns():
    rng, curve, rates = np.random.default_rng(0), OperatingCurve(), [0.003, 0.01, 0.2]
    faulty = rng.random((40, 2000)) < 0.4
    scores = np.exp(rng.normal(size=faulty.shape) + 2 * faulty)
    for run in range(40):
        curve.add(run, scores[run], faulty[run], faulty[run])
    false, true, _ = roc_curve(faulty.ravel(), scores.ravel())
    np.testing.assert_allclose(curve.at(rates), np.interp(rates, false, true), atol=0.005)
    assert curve.lead_over(curve, 0.01) == (0, 0)
