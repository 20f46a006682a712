"""How long a fit takes: beside a boosted peer, beside its imports, and as a plant grows."""

import shutil
import sys
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.signal import lfilter
from sklearn.ensemble import HistGradientBoostingRegressor

import faultbank
from benchmarks import public_data as data
from benchmarks.commands import FOLDER
from benchmarks.fleet import PLANTS
from benchmarks.timing import Row, Usage, duration, memory, time_ratio, usage_of
from faultbank.diagnosis.sentences import percent
from faultbank.reports.wording import ESTIMATORS
from tests.support import FAULTBANK, ROOT, tank_log

INPUTS = ["u0", "u1", "u2", "u3"]
YEAR = 30_000_000  # rows
TREES = {"max_iter": 60, "learning_rate": 0.15, "max_leaf_nodes": 15, "max_bins": 127}


def fit_boosted(logs: list[pd.DataFrame], inputs: list[str], outputs: list[str]) -> None:
    """Trees for each output on the others and the filtered inputs: on all rows, and without each
    of five blocks, whose errors would set the limits."""
    held = [log.ffill().fillna(0) for log in logs]
    parts = [
        np.hstack([log[outputs], *(log[inputs].ewm(alpha=4.0**-k).mean() for k in range(5))])
        for log in held
    ]
    table = np.vstack(parts)
    block = np.arange(len(table)) * 5 // len(table)
    for left_out in range(6):
        seen, unseen = table[block != left_out], table[block == left_out]
        seen = seen[:: 1 + len(seen) // 8000]
        for output in range(len(outputs)):
            trees = HistGradientBoostingRegressor(**TREES, max_features=0.5, random_state=0)
            trees.fit(np.delete(seen, output, 1), seen[:, output])
            if len(unseen):
                trees.predict(np.delete(unseen, output, 1))


def on_the_fleet() -> Iterator[Row]:
    faultbank.fit(tank_log(400, 0))  # so that neither pays for loading
    ours, theirs = dict[str, float](), dict[str, float]()
    for plant in PLANTS:
        logs, arguments = data.fleet(plant, "healthy"), data.arguments(plant)
        started = time.perf_counter()
        faultbank.fit(logs, **arguments)
        between = time.perf_counter()
        fit_boosted(logs, arguments["inputs"], arguments["outputs"])
        ours[plant], theirs[plant] = between - started, time.perf_counter() - between
    totals = sum(ours.values()), sum(theirs.values())
    yield time_ratio("`faultbank.fit` on the 17 plants", "boosted trees", *totals)
    for title, worst in (
        ("the slowest", max(ours, key=ours.get)),
        ("the worst ratio", max(ours, key=lambda plant: ours[plant] / theirs[plant])),
    ):
        yield time_ratio(f"{title}, `{worst}`", "", ours[worst], theirs[worst])


def whole_command() -> Iterator[Row]:
    [log], roles = data.fleet("winding", "healthy"), data.arguments("winding")
    log.to_csv(FOLDER / "winding.csv", index=False)
    flags = [f"--{role}={','.join(roles[role])}" for role in ("inputs", "outputs")]
    fit = [*FAULTBANK, "fit", "winding.csv", *flags, "--out", "winding"]
    imports = [sys.executable, "-c", "import torch, mlflow, pandas, numba"]
    ours, theirs = (min(usage_of(c, FOLDER).seconds for _ in range(3)) for c in (fit, imports))
    yield time_ratio(
        "`fit` on `winding`, tracked", "importing torch, mlflow, pandas, numba", ours, theirs
    )
    fresh = FOLDER / "fresh" / "faultbank"
    shutil.copytree(ROOT / "src/faultbank", fresh, ignore=shutil.ignore_patterns("*.nb[ci]"))
    first = usage_of(["/usr/bin/env", f"PYTHONPATH={fresh.parent}", *fit], FOLDER).seconds
    yield Row(
        "the same, first after an install",
        "later",
        duration(first),
        duration(ours),
        f"{duration(first - ours)} more",
    )


def wide_log(rows: int, signals: int, seed: int = 0, start: int = 0) -> pd.DataFrame:
    """Each output is a lagged mix of four inputs, with noise."""
    plant, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    mixes, poles = plant.normal(size=(signals - 4, 4)), plant.uniform(0.5, 0.9, signals - 4)
    u = np.repeat(rng.uniform(-1, 1, (rows // 20 + 1, 4)), 20, axis=0)[:rows]
    outputs = {
        f"y{k}": lfilter([0, 1 - pole], [1, -pole], u @ mix) + rng.normal(0, 0.03, rows)
        for k, (mix, pole) in enumerate(zip(mixes, poles, strict=True))
    }
    return pd.DataFrame(
        {"time": start + np.arange(rows), **dict(zip(INPUTS, u.T, strict=True)), **outputs}
    )


def _fitted(name: str) -> Usage:
    flags = "--inputs", ",".join(INPUTS), "--out", name, "--no-track"
    return usage_of([*FAULTBANK, "fit", f"{name}.parquet", *flags], FOLDER)


def _named_rightly(model: faultbank.Model) -> pd.Series:
    return model.table("comparison").set_index("estimator")["right_fault_rate"]


def many_signals() -> Iterator[Row]:
    sizes = {"wide": (100_000, 200), "narrow": (100_000, 20), "short": (10_000, 200)}
    for name, size in sizes.items():
        wide_log(*size).to_parquet(FOLDER / f"{name}.parquet")
    wide, narrow = _fitted("wide"), _fitted("narrow")
    yield time_ratio(
        "`fit`, 200 signals x 100,000 rows", "20 signals", wide.seconds, narrow.seconds
    )
    yield memory(wide, narrow)
    diagnoses = (
        usage_of([*FAULTBANK, "diagnose", name, f"{name}.parquet", "--out", "verdicts.csv"], FOLDER)
        for name in ("wide", "narrow")
    )
    yield time_ratio(
        "`diagnose`, 200 signals x 100,000 rows", "20 signals", *(own.seconds for own in diagnoses)
    )
    yield time_ratio(
        "the same `fit`", "a tenth of the rows", wide.seconds, _fitted("short").seconds
    )
    named = _named_rightly(faultbank.load(FOLDER / "wide"))
    for rival in ("glr", "threshold"):
        shares = (percent(named[name]) for name in ("mlp", rival))
        yield Row("its test runs that the MLP names", ESTIMATORS[rival], *shares, "")


def a_year() -> Iterator[Row]:
    part = YEAR // 30
    wide_log(part, 10).to_parquet(FOLDER / "part.parquet", index=False)
    with pq.ParquetWriter(FOLDER / "year.parquet", pq.read_schema(FOLDER / "part.parquet")) as file:
        for number in range(30):
            file.write_table(pa.table(wide_log(part, 10, number, number * part)).cast(file.schema))
    year, small = _fitted("year"), _fitted("part")
    (FOLDER / "year.parquet").unlink()
    yield time_ratio(
        "`fit`, 10 signals x 30,000,000 rows", "1,000,000 rows", year.seconds, small.seconds
    )
    yield memory(year, small)
