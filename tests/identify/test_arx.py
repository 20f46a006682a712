import numpy as np
import pytest
import scipy.signal

from faultbank import InputError
from faultbank.identify.arx import LagMoments, fit_arx

A, B = [1.1, -0.6, 0.2], np.array([[0.0, 0.5], [1.0, -0.3], [0.4, 0.0], [-0.6, 0.8]])


def planted(rows, seed, noise=0.1):
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((rows, 2))
    drive = sum(np.convolve(u[:, q], B[:, q])[:rows] for q in range(2)) + 2.0
    drive += noise * rng.standard_normal(rows)
    return u, scipy.signal.lfilter([1], [1, *-np.array(A)], drive)


@pytest.mark.parametrize("criterion", ["ppcre", "fpe", "aic", "mdl"])
def test_planted_order_and_parameters_are_recovered(criterion):
    [model] = fit_arx(*planted(20_000, 0), criterion=criterion)
    assert model.order == 3
    np.testing.assert_allclose(model.a, A, atol=0.005)
    np.testing.assert_allclose(model.b, B, atol=0.005)
    assert (model.offset, model.variance) == pytest.approx((2.0, 0.01), rel=0.03)


def test_it_equals_lstsq():
    u, y = planted(300, 1)
    design = np.column_stack([y[1:-1], y[:-2], u[2:], u[1:-1], u[:-2], np.ones(298)])
    [model] = fit_arx(u, y, order=2)
    found = np.r_[model.a, model.b.ravel(), model.offset]
    np.testing.assert_allclose(found, np.linalg.lstsq(design, y[2:])[0], atol=1e-8)


def test_lags_cross_neither_a_records_end_nor_a_gap():
    (u1, y1), (u2, y2) = planted(100, 2, noise=0), planted(100, 3, noise=0)
    apart = fit_arx([u1, u2], [y1, y2], order=3)
    gapped = fit_arx(np.vstack([u1, [0, 0], u2]), np.r_[y1, np.nan, y2], order=3)
    glued = fit_arx(np.vstack([u1, u2]), np.r_[y1, y2], order=3)
    np.testing.assert_allclose([apart[0].a, gapped[0].a], [A, A], atol=1e-7)
    assert np.abs(glued[0].a - A).max() > 0.01


def test_too_few_rows_are_refused():
    with pytest.raises(InputError, match="too few"):
        fit_arx(*planted(12, 0), order=4)


@pytest.mark.parametrize("seed", range(5))
def test_an_input_that_moves_only_in_the_fold_left_out_gets_no_weight(seed):
    u, y = planted(3000, seed)
    rare = np.where(np.arange(3000) < 1000, 1e3 * np.random.default_rng(seed).normal(size=3000), 0)
    record = np.column_stack([u, rare, y])
    whole = LagMoments.of([record[:400], record[400:1000], record[1000:]], 3, 3)
    rest = whole - LagMoments.of([record[400:1000]], 3, 3) - LagMoments.of([record[:400]], 3, 3)
    model = rest.solve(0, 3, 3)
    np.testing.assert_allclose(model.b, np.pad(B, ((0, 0), (0, 1))), atol=0.02)
