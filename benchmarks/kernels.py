"""The numerical kernels beside their peers. Each pair is checked to compute the same thing."""

from collections.abc import Iterator

import numpy as np
import simdkalman
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as StatsmodelsFilter

from benchmarks.timing import Row, best_time, speed_up
from faultbank.identify.arx import fit_arx
from faultbank.plants import turbine_physics as physics
from faultbank.plants.plant import Scenario
from faultbank.plants.turbine import Turbine
from faultbank.residuals.kalman import KalmanBank
from faultbank.residuals.kalman_2d import Kalman2d
from faultbank.systems.arx import Arx
from faultbank.systems.fornasini_marchesini import FornasiniMarchesini

FILTERS, RUNS, SAMPLES = 25, 200, 1125
INPUT_NOISE, OUTPUT_NOISE = np.array([0.02, 0.05]), 0.1
SETTLED = slice(300, None)  # the peers start from other states


def random_bank(order: int) -> tuple[list[Arx], KalmanBank, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(order)
    models = [
        Arx(
            -np.poly(rng.uniform(0.1, 0.8, order))[1:],
            np.vstack([[0, 0], rng.normal(size=(order, 2))]),
        )
        for _ in range(FILTERS)
    ]
    bank = KalmanBank.from_sensor_noise(models, INPUT_NOISE, np.full(FILTERS, OUTPUT_NOISE))
    return (
        models,
        bank,
        rng.normal(size=(RUNS, SAMPLES, 2)),
        rng.normal(size=(RUNS, SAMPLES, FILTERS)),
    )


def by_statsmodels(model: Arx, u: np.ndarray, y: np.ndarray) -> np.ndarray:
    system, peer = model.to_state_space(), StatsmodelsFilter(1, model.order)
    peer.bind(y[:, None].copy())
    peer["design"], peer["transition"], peer["selection"] = system.C, system.A, np.eye(model.order)
    peer["state_cov"], peer["obs_cov"] = system.B * INPUT_NOISE @ system.B.T, [[OUTPUT_NOISE]]
    peer["state_intercept"] = system.B @ u.T
    peer.initialize_known(np.zeros(model.order), np.eye(model.order))
    return peer.filter().forecasts_error[0]


def by_simdkalman(model: Arx, u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """All runs of one filter. It takes no inputs, so their response is subtracted first."""
    system = model.to_state_space()
    free = y - sum(lfilter(model.b[:, q], [1, *-model.a], u[..., q]) for q in range(2))
    peer = simdkalman.KalmanFilter(
        system.A, system.B * INPUT_NOISE @ system.B.T, system.C, OUTPUT_NOISE
    )
    unneeded = {"smoothed": False, "covariances": False, "observations": False}
    states = peer.compute(free, 0, filtered=True, **unneeded).filtered.states.mean
    return free - np.roll(states @ system.A[0], 1, axis=1)


def peer_times(
    models: list[Arx], u: np.ndarray, y: np.ndarray, ours: np.ndarray
) -> dict[str, float]:
    """The slow peers do a part of the bank, and their time is scaled to the whole."""
    first = models[0], u[0], y[0, :, 0]
    parts = {
        "statsmodels": (lambda: by_statsmodels(*first)[None], FILTERS * RUNS),
        "simdkalman": (lambda: by_simdkalman(models[0], u, y[..., 0]), FILTERS),
    }
    for work, _ in parts.values():
        np.testing.assert_allclose(work()[0, SETTLED], ours[0, SETTLED, 0], atol=1e-6)
    return {name: count * best_time(work, 3) for name, (work, count) in parts.items()}


def steady_bank(order: int) -> Iterator[Row]:
    models, bank, u, y = random_bank(order)
    by_signal = [np.ascontiguousarray(np.moveaxis(array, 2, 0)) for array in (u, y)]

    def by_lfilter() -> list[np.ndarray]:
        found = []
        for model, gain, output in zip(models, bank.steady.gain.T, by_signal[1], strict=True):
            closed = [1, *(gain - model.a)]
            found.append(lfilter([1, *-model.a], closed, output))
            for b, signal in zip(model.b.T, by_signal[0], strict=True):
                found[-1] -= lfilter(b, closed, signal)
        return found

    innovations = bank.steady.run(u, y)
    np.testing.assert_allclose(
        np.dstack(by_lfilter())[:, SETTLED], innovations[:, SETTLED], atol=1e-8
    )
    ours = best_time(lambda: bank.steady.run(u, y), 30)
    theirs = best_time(by_lfilter)
    yield speed_up(f"Kalman bank, order {order}", "`lfilter`", ours, theirs)
    if order == 2:
        yield speed_up("", "copying the array", ours, best_time(y.copy, 30))


def bank_with_gaps() -> Iterator[Row]:
    models, bank, u, y = random_bank(2)
    y[np.random.default_rng(0).random(y.shape) < 0.05] = np.nan
    peers = peer_times(models, u, y, bank.run(u, y).value)
    fastest, ours = min(peers, key=peers.get), best_time(lambda: bank.run(u, y))
    yield speed_up(
        "the bank with 5% missing, order 2", f"{fastest}, the faster", ours, peers[fastest]
    )


def order_selection() -> Iterator[Row]:
    rows, highest, (models, *_) = 100_000, 8, random_bank(3)
    rng = np.random.default_rng(0)
    u = rng.normal(size=(rows, 2))
    y = np.column_stack(
        [
            m.to_state_space().simulate(u)[:, 0] + lfilter([0.1], [1, *-m.a], rng.normal(size=rows))
            for m in models
        ]
    )

    def by_lstsq(output: np.ndarray) -> np.ndarray:
        fits = []
        for order in range(1, highest + 1):
            lagged = [output[highest - lag : -lag] for lag in range(1, order + 1)]
            lagged += [u[highest - lag : rows - lag] for lag in range(order + 1)]
            design = np.column_stack([*lagged, np.ones(rows - highest)])
            theta, [loss], *_ = np.linalg.lstsq(design, output[highest:])
            fits.append(
                (len(design) * np.log(loss) + len(theta) * np.log(len(design)), theta[:order])
            )
        return min(fits, key=lambda fit: fit[0])[1]

    expected = []
    theirs = best_time(lambda: expected.extend(map(by_lstsq, y.T.copy())), 1)
    for model, a in zip(fit_arx(u, y), expected, strict=True):
        np.testing.assert_allclose(model.a, a, atol=1e-5)
    yield speed_up("ARX with order selection", "`lstsq`", best_time(lambda: fit_arx(u, y)), theirs)


def turbine_runs() -> Iterator[Row]:
    drives = np.array(
        [Turbine().drives(Scenario(SAMPLES, np.random.default_rng(n))) for n in range(RUNS)]
    )
    time, rate, unused = physics.STEP * np.arange(drives.shape[1]), np.empty(11), np.empty(28)
    slopes = np.diff(drives[0], axis=0, append=drives[0, -1:])

    def derivative(t: float, x: np.ndarray) -> np.ndarray:
        row, fraction = divmod(t / physics.STEP, 1)
        physics.equations(x, drives[0, int(row)] + fraction * slopes[int(row)], rate, unused)
        return rate.copy()

    def solve() -> np.ndarray:
        return solve_ivp(
            derivative, time[[0, -1]], physics.REFERENCE_STATE, t_eval=time, rtol=1e-5
        ).y

    states = [physics.SIGNALS.index(name) for name in ("wt", "m1", "p3", "p7", "t5", "t4")]
    np.testing.assert_allclose(
        physics.simulate_turbine(drives)[0][:, states], solve()[:6].T, rtol=1e-3
    )
    ours = best_time(lambda: physics.simulate_turbine(drives)) / RUNS
    yield speed_up("a turbine run", "`solve_ivp`", ours, best_time(solve, 3))


def grid_filter() -> Iterator[Row]:
    rng, (rows, width), looped = np.random.default_rng(0), (10_000, 100), 300
    A1, A2, C = (0.2 * rng.normal(size=(3, 3)) for _ in range(3))
    unit = np.eye(3)
    system = FornasiniMarchesini.of(A1, A2, C, B2=np.ones((3, 1)), H1=unit, H2=unit, Q=unit, R=unit)
    u, y = rng.normal(size=(rows, width, 1)), rng.normal(size=(rows, width, 3))
    gain = Kalman2d.design(system, width, unit).gain

    def by_loop() -> np.ndarray:
        x, e = np.zeros((2, looped, width, 3))
        for i, j in np.ndindex(looped, width):
            if i and j:
                x[i, j] = A1 @ x[i, j - 1] + A2 @ x[i - 1, j] + system.B2 @ u[i - 1, j]
            e[i, j] = y[i, j] - C @ x[i, j]
            x[i, j] += gain[min(i, len(gain) - 1), j] @ e[i, j]
        return e

    def design_and_run() -> np.ndarray:
        return Kalman2d.design(system, width, unit).run(u, y).innovations

    np.testing.assert_allclose(design_and_run()[:looped], by_loop(), atol=1e-10)
    ours, theirs = best_time(design_and_run), best_time(by_loop, 3) * rows / looped
    yield speed_up(
        "2-D filter and its gains, 10,000 x 100", "a NumPy loop, gains given", ours, theirs
    )


def kernels() -> Iterator[Row]:
    for rows in (
        steady_bank(2),
        steady_bank(4),
        bank_with_gaps(),
        order_selection(),
        turbine_runs(),
        grid_filter(),
    ):
        yield from rows
