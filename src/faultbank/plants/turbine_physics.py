"""A single-shaft gas turbine under a speed governor. docs/turbine.md gives the equations.

Every coefficient is either a plain choice, such as a volume, or follows from the reference point.
"""

import math

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array, across_runs

STEP = 0.08  # s

# The reference point, in SI units.
T1, P1, FUEL, VALVE = 273.6, 100_900.0, 0.21654, 63.15
M3, M5, M6 = 16.8163, 13.3269, 1.9946
P2, P3, P4, P5, P7 = 100_005.15, 1_026_228.3, 989_222.5, 939_569.7, 202_094.1
T3, T5 = 578.5786, 1225.0295
SPEED, QC, QT, QA = 1660.8553, 3142.3523, 3199.5385, 1.5424

GAS_CONSTANT, CP_GAS = 287.0, 1190.0
PLENUM, EXHAUST = 0.5, 4.0  # m³
INERTIA = 4.0  # kg m²
INLET_LAG, FLAME_LAG, VALVE_LAG, DUCT_LAG = 0.1, 0.3, 0.05, 0.5  # s
THERMOCOUPLE_LAG, LINER_LAG = 0.8, 2.0
PROPORTIONAL, INTEGRAL = 3.0, 1.5  # relative fuel per relative speed error, and per second

CP_AIR = QC * SPEED / (M3 * (T3 - T1))
_AIR, _GAS = GAS_CONSTANT / CP_AIR, GAS_CONSTANT / CP_GAS  # (γ - 1) / γ
_HEAD = (P3 / P2) ** _AIR - 1
COMPRESSOR_EFFICIENCY = T1 * _HEAD / (T3 - T1)
_BYPASS = M3 - M5 - M6
_C5, _C6 = (M5 + FUEL) * CP_GAS, M6 * CP_AIR  # heat capacity flows
HEATING_VALUE = (_C5 * (T5 - T1) - M5 * CP_AIR * (T3 - T1)) / FUEL
TURBINE_EFFICIENCY = QT * SPEED / ((_C5 * T5 + _C6 * T3) * (1 - (P7 / P5) ** _GAS))
_T7 = (_C5 * T5 + (M6 + _BYPASS) * CP_AIR * T3 - QT * SPEED) / (_C5 + (M6 + _BYPASS) * CP_AIR)
_NOZZLE = (M5 + FUEL) / math.sqrt((P5**2 - P7**2) / T5)
_BLEED = 1 / math.sqrt((P4**2 - P7**2) / T3)
_VALVE = (M3 + FUEL) / math.sqrt((P7**2 - P1**2) / _T7) / (1 - math.cos(math.radians(VALVE)))

# wt, m1, p3, p7, t5, t4, t3n, t4n, t5n, the fuel delivered, the governor's integral
REFERENCE_STATE = np.array([SPEED, M3, P3, P7, T5, T3, T3, T3, T3, FUEL, 0.0])
DRIVES = (
    "speed_demand",
    "av",
    "t1",
    "p1",
    "compressor_fouling",
    "turbine_seal",
    "fuel_actuator",
    "controller",
    "speed_gain",
    "speed_offset",
)
REFERENCE_DRIVE = np.array([SPEED, VALVE, T1, P1, 0, 0, 0, 0, 1, 0])
SIGNALS = (
    *"av ff m1 m3 m4 m5 m6 m8 m9 p2 p3 p4 p5 p7 pt qa qc qt t3 t3n t4 t4n t5 t5n t6 t7 wt".split(),
    "fuel_delivered",
)


def simulate_turbine(drives: Array) -> Array:
    """(runs, time, DRIVES) -> (runs, time, SIGNALS), from the reference state."""
    drives = np.ascontiguousarray(drives, dtype=float)
    if drives.ndim != 3 or drives.shape[2] != len(DRIVES):
        raise ValueError(f"drives must be (runs, time, {len(DRIVES)}), not {drives.shape}")
    signals = np.empty((*drives.shape[:2], len(SIGNALS)))
    across_runs(lambda part: _integrate(drives[part], signals[part]), len(drives))
    return signals


@kernel
def equations(x: Array, drive: Array, rate: Array, out: Array) -> None:
    """Write dx/dt into `rate`, and the signals into `out`."""
    wt, m1, p3, p7, t5, t4 = x[0], x[1], x[2], x[3], x[4], x[5]
    t3n, t4n, t5n, fuel, integral = x[6], x[7], x[8], x[9], x[10]
    av, t1, p1 = drive[1], drive[2], drive[3]

    error = (drive[0] - (wt * drive[8] + drive[9])) / SPEED
    wanted = 1 + PROPORTIONAL * error + integral
    demand = min(max(wanted, 0.3), 1.8)

    # The map, in corrected speed and in how far the head is above the working line.
    p2 = p1 - (P1 - P2) * (m1 / M3) ** 2 * (t1 / T1) * (P1 / p1)
    corrected = wt / SPEED * math.sqrt(T1 / t1)
    head = math.exp(_AIR * math.log(p3 / p2)) - 1
    loading = head / (_HEAD * corrected**2) - 1
    m3 = M3 * (p2 / P2) * math.sqrt(T1 / t1) * corrected**2 * (1 - 0.6 * loading) * (1 - drive[4])
    t3 = t1 * (1 + head / (COMPRESSOR_EFFICIENCY * (1 - 0.5 * (corrected - 1) ** 2 - loading**2)))
    qc = m3 * CP_AIR * (t3 - t1) / wt

    # Losses go with the square of the corrected flow, which a choked nozzle ties to t3 / t5.
    loss = (t3 / t5) / (T3 / T5)
    p4, p5 = p3 * (1 - (1 - P4 / P3) * loss), p3 * (1 - (1 - P5 / P3) * loss)
    m5 = _NOZZLE * math.sqrt((p5 * p5 - p7 * p7) / t5) - fuel
    bleed = _BLEED * math.sqrt((p4 * p4 - p7 * p7) / t4)
    m6, bypass = M6 * bleed, _BYPASS * bleed
    m4, m8 = m5 + m6 + bypass, m5 + fuel + m6
    hot, cooling = (m5 + fuel) * CP_GAS, m6 * CP_AIR
    flame = T1 + (m5 * CP_AIR * (t3 - T1) + fuel * HEATING_VALUE) / hot
    t6 = (hot * t5 + cooling * t4) / (hot + cooling)

    efficiency = TURBINE_EFFICIENCY * (1 - 0.3 * (wt / SPEED * math.sqrt(T5 / t5) - 1) ** 2)
    drop = 1 - math.exp(_GAS * math.log(p7 / p5))
    pt = efficiency * (1 - drive[5]) * (hot + cooling) * t6 * drop
    t7 = ((hot + cooling) * t6 - pt + bypass * CP_AIR * t4) / (hot + cooling + bypass * CP_AIR)
    m9 = _VALVE * (1 - math.cos(math.radians(av))) * math.sqrt(max(p7 * p7 - p1 * p1, 0.0) / t7)
    drag = (wt / SPEED) ** 2

    rate[0] = (pt / wt - qc - (QT - QC) * drag) / INERTIA
    rate[1] = (m3 - m1) / INLET_LAG
    rate[2] = GAS_CONSTANT * t3 / PLENUM * (m3 - m4)
    rate[3] = GAS_CONSTANT * t7 / EXHAUST * (m8 + bypass - m9)
    rate[4] = (flame - t5) / FLAME_LAG
    rate[5] = (t3 - t4) / DUCT_LAG
    rate[6] = (t3 - t3n) / THERMOCOUPLE_LAG
    rate[7] = (t4 - t4n) / THERMOCOUPLE_LAG
    rate[8] = (t3 - t5n) / LINER_LAG
    rate[9] = (FUEL * (demand + drive[7]) - fuel) / (VALVE_LAG + drive[6])
    rate[10] = INTEGRAL * error + (demand - wanted)  # the second term stops wind-up

    out[0], out[1], out[2], out[3], out[4], out[5], out[6] = av, FUEL * demand, m1, m3, m4, m5, m6
    out[7], out[8], out[9], out[10], out[11], out[12], out[13] = m8, m9, p2, p3, p4, p5, p7
    out[14], out[15], out[16], out[17], out[18], out[19] = pt, QA * drag, qc, pt / wt, t3, t3n
    out[20], out[21], out[22], out[23], out[24], out[25] = t4, t4n, t5, t5n, t6, t7
    out[26], out[27] = wt, fuel


@kernel
def _integrate(drives: Array, signals: Array) -> None:
    """Classical Runge-Kutta, with the drives taken as straight lines between samples."""
    k1, k2, k3, k4, trial = np.empty((5, len(REFERENCE_STATE)))
    middle, unused = np.empty(drives.shape[2]), np.empty(signals.shape[2])
    for run in range(len(drives)):
        x = REFERENCE_STATE.copy()
        for t in range(drives.shape[1]):
            now, then = drives[run, t], drives[run, min(t + 1, drives.shape[1] - 1)]
            for i in range(len(middle)):
                middle[i] = (now[i] + then[i]) / 2
            equations(x, now, k1, signals[run, t])
            equations(_ahead(x, k1, STEP / 2, trial), middle, k2, unused)
            equations(_ahead(x, k2, STEP / 2, trial), middle, k3, unused)
            equations(_ahead(x, k3, STEP, trial), then, k4, unused)
            for i in range(len(x)):
                x[i] += STEP / 6 * (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i])


@kernel
def _ahead(x: Array, rate: Array, time: float, trial: Array) -> Array:
    for i in range(len(x)):
        trial[i] = x[i] + time * rate[i]
    return trial
