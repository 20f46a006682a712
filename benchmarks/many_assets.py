"""How the work grows with a fleet, and whether one watcher keeps up with a large one."""

import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import faultbank
from benchmarks.commands import FOLDER
from benchmarks.fits import INPUTS, wide_log
from benchmarks.timing import Row, best_time, duration, speed_up, time_ratio, usage_of
from tests.serving.live.watching import watching
from tests.support import FAULTBANK

ASSETS, ROWS, SIGNALS, SECONDS = 1000, 300, 10, 30


def fleet_log(assets: int, rows: int, seed: int) -> pd.DataFrame:
    log = wide_log(assets * rows, SIGNALS, seed)
    asset, outputs = log["time"] // rows, log.columns[1 + len(INPUTS) :]
    log[outputs] += np.random.default_rng(0).normal(0, 1, (assets, len(outputs)))[asset]
    return log.assign(time=log["time"] % rows, asset=asset).sort_values("time", kind="stable")


@cache
def fitted(assets: int) -> float:
    """The seconds that it took."""
    fleet_log(assets, ROWS, 0).to_parquet(FOLDER / "fleet.parquet", index=False)
    flags = "--asset", "asset", "--inputs", ",".join(INPUTS), "--no-track", "--out", f"{assets}"
    return usage_of([*FAULTBANK, "fit", "fleet.parquet", *flags], FOLDER).seconds


def growth() -> Iterator[Row]:
    sizes, times = (ASSETS, ASSETS // 10), []
    yield time_ratio("`fit`, 1,000 assets", "100 assets", *map(fitted, sizes))
    for assets in sizes:
        fleet_log(assets, ROWS, 1).to_parquet(FOLDER / "later.parquet", index=False)
        diagnose = "diagnose", assets, "later.parquet", "--ranking", "--report", "fleet.html"
        times.append(usage_of([*FAULTBANK, *diagnose], FOLDER).seconds)
    yield time_ratio("`diagnose --ranking --report`, 1,000 assets", "100 assets", *times)


def one_watcher() -> Iterator[Row]:
    fitted(ASSETS)
    times = [rows for _, rows in fleet_log(ASSETS, SECONDS, 1).groupby("time")]
    single = faultbank.fit(wide_log(3000, SIGNALS), inputs=INPUTS).stream()
    alone, together = iter(wide_log(SECONDS, SIGNALS).groupby("time")), iter(times)
    stream = faultbank.load(FOLDER / f"{ASSETS}").stream()
    yield speed_up(
        "a row of each of 1,000 assets, per row",
        "one plant's single row",
        best_time(lambda: stream.update(next(together)), 10) / ASSETS,
        best_time(lambda: single.update(next(alone)[1]), 10),
    )
    times[0].to_csv(path := FOLDER / "live.csv", index=False)
    with watching(FOLDER / f"{ASSETS}", path, "--state", FOLDER / "fleet.state") as watcher:
        watcher.until(lambda: watcher.last_time == 0)
        started = time.perf_counter()
        for second, rows in enumerate(times[1:], 1):
            time.sleep(max(started + second - time.perf_counter(), 0))
            rows.to_csv(path, index=False, header=False, mode="a")
        written = time.perf_counter()
        watcher.until(lambda: watcher.last_time == SECONDS - 1)
        lag = duration(time.perf_counter() - written)
        peak = Path(f"/proc/{watcher.process.pid}/status").read_text().partition("VmHWM:")[2]
    size = f"{int(peak.split()[0]) / 1024:,.0f} MB"
    yield Row(
        "`watch --state` on them, a row a second: its lag at the end", "", f"{lag}, {size}", "", ""
    )
