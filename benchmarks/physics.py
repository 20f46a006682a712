"""Equations beside logs, as the tables in docs/equations.md.

python -m benchmarks.physics [CASE ...]
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import faultbank
from benchmarks import public_data as data
from benchmarks.contest import markdown
from benchmarks.simulated import ESTIMATORS
from faultbank.diagnosis.sentences import number, percent
from faultbank.identify.grey_box import without_sensors
from faultbank.logs.log import Log
from faultbank.residuals.bank import run_bank
from tests.physical_plants import MOTOR, REACTOR, TANKS, PhysicalPlant

HEALTHY_ROWS, ROWS, ONSET, SETTLING = 6000, 900, 300, 60
Row = list[str]


def fit_simulated(plant: PhysicalPlant, rows: int = HEALTHY_ROWS, **more) -> faultbank.Model:
    physics = {"equations": plant.study(), "faults": plant.faults}
    return faultbank.fit(plant.log(rows, 0), inputs=list(plant.inputs), **physics, **more)


def faulty_logs(plant: PhysicalPlant, model: faultbank.Model, runs: int) -> list[tuple]:
    """Steps of each fault, from 1.3 times its least size to 0.9 of its greatest."""
    cases, quantities = [], {fault["name"]: fault["parameter"] for fault in plant.faults}
    for index, fault in enumerate(model.monitor.faults):
        for run, size in enumerate(np.geomspace(1.3 * fault.low, 0.9 * fault.high, runs)):
            size, seed = size * fault.signs[run % len(fault.signs)], 100 * (index + 1) + run
            log = plant.log(ROWS, seed, quantities.get(fault.name), size, ONSET)
            if fault.is_sensor:
                log.loc[ONSET:, fault.name] += size
            cases.append((fault.name, size, log))
    return cases


def scored(model: faultbank.Model, cases: list[tuple], estimator: str) -> pd.DataFrame:
    """For each fault, the share that is named rightly and the median size error."""
    verdicts = pd.concat(
        model.diagnose(log, estimator)[ONSET + SETTLING :].assign(truth=name, true_size=size)
        for name, size, log in cases
    )
    right = verdicts["fault"] == verdicts["truth"]
    error = (verdicts["size"] / verdicts["true_size"] - 1).abs().where(right)
    by_fault = verdicts.assign(right=right, error=error).groupby("truth")
    return by_fault.agg(right=("right", "mean"), error=("error", "median"))


def parameter_errors(plant: PhysicalPlant, model: faultbank.Model) -> pd.Series:
    truth = pd.Series(plant.truth)
    return (model.table("parameters").set_index("name")["value"][truth.index] / truth - 1).abs()


def simulated(plant: PhysicalPlant) -> Iterator[Row]:
    model = fit_simulated(plant)
    cases, healthy = faulty_logs(plant, model, 8), [plant.log(3000, seed) for seed in range(1, 5)]
    tables = [scored(model, cases, name) for name in ESTIMATORS]
    yield ["worst parameter error", percent(parameter_errors(plant, model).max()), "", ""]
    for title, key, worst in (("right fault", "right", "min"), ("size error", "error", "max")):
        pairs = (map(percent, table[key].agg(["mean", worst])) for table in tables)
        yield [f"{title}: mean (worst fault)", *("{} ({})".format(*pair) for pair in pairs)]
    alarms = [[model.diagnose(log, e)["alarm"].mean() for log in healthy] for e in ESTIMATORS]
    yield ["false alarms", *map(percent, np.mean(alarms, axis=1))]


def fit_engine(**more) -> faultbank.Model:
    return faultbank.fit(
        data.engine("NF"),
        **data.ENGINE,
        fault_kind="gain",
        equations=Path(__file__).with_name("engine.toml"),
        **more,
    )


ENGINE_FAULTS = {
    "f_iml_6mm": "leak",
    "f_pic_110": "Intercooler_pressure",
    "f_waf_110": "air_mass_flow",
}


def engine() -> Iterator[Row]:
    model = fit_engine()
    for run, fault in ENGINE_FAULTS.items():
        found = [model.diagnose(data.engine(run), e).query("time > 150") for e in ESTIMATORS]
        yield [f"`{run}`: named", *(percent((v["fault"] == fault).mean()) for v in found)]
        yield ["its median size", *(number(v["size"][v["fault"] == fault].median()) for v in found)]
    own = model.table("comparison").set_index("estimator")["false_alarm_rate"]
    yield ["false alarms on the test split", *map(percent, own[list(ESTIMATORS)])]


def free_run_errors(model: faultbank.Model, later: pd.DataFrame) -> tuple[float, float]:
    """Of the equations and of the identified bank, which both get the pump alone."""
    bank, values = model.monitor.bank, later[list(model.layout.signals)].to_numpy()
    blind = without_sensors(bank.members[0].kalman).run(values[:, :1], values[:, 1:]).innovations
    log = Log(np.arange(len(later), dtype=float), values[:, None])
    identified = run_bank(bank.identified, model.monitor.sampling, log)[:, 0]
    identified = identified[:, bank.identified.kinds.index("free_run")] * bank.scaling.scale[1]
    return tuple(float(np.sqrt(np.mean(errors**2))) for errors in (blind, identified))


def cascaded_tanks() -> Iterator[Row]:
    [healthy], [later] = (data.fleet("cascaded_tanks", part) for part in ("healthy", "later"))
    model = faultbank.fit(healthy, inputs=["pump"], equations="cascaded-tanks")
    errors = "{:.3f} V ({:.3f} V)".format(*free_run_errors(model, later))
    yield ["free-run error (the identified bank's)", errors, "", ""]
    yield ["false alarms", *(percent(model.diagnose(later, e)["alarm"].mean()) for e in ESTIMATORS)]
    bias = 1.5 * healthy["level"].std() * (np.arange(len(later)) >= len(later) // 4)
    logs = [later.assign(level=later["level"] + sign * bias) for sign in (1, -1)]
    named = [
        [model.diagnose(log, e)["fault"][len(later) // 4 + 30 :] == "level" for log in logs]
        for e in ESTIMATORS
    ]
    yield ["a step of ±1.5 σ: named", *map(percent, np.mean(named, axis=(1, 2)))]


CASES = {
    "tanks": partial(simulated, TANKS),
    "reactor": partial(simulated, REACTOR),
    "motor": partial(simulated, MOTOR),
    "engine": engine,
    "cascaded-tanks": cascaded_tanks,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(markdown([], ["case", "figure", "MLP", "GLR", "Threshold"]))
    for case in sys.argv[1:] or CASES:
        for index, row in enumerate(CASES[case]()):
            print("| " + " | ".join(["" if index else case, *row]) + " |", flush=True)
