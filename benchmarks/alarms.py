"""What a store costs a watcher, and whether its first page slows as it fills."""

import contextlib
import shutil
import subprocess
from collections.abc import Iterator

from benchmarks.commands import FOLDER
from benchmarks.many_assets import ASSETS, fitted, fleet_log
from benchmarks.timing import Row, best_time, speed_up, time_ratio, usage_of
from faultbank.alarms.life import Alarm
from faultbank.alarms.store import Store, alarms_where
from tests.databases import postgres_server
from tests.support import FAULTBANK, serving

ROWS, FAULTY = 300, 0.05  # of each asset; and the share of assets


def stores() -> Iterator[Row]:
    fitted(ASSETS)
    log, model = fleet_log(ASSETS, ROWS, 1), FOLDER / f"{ASSETS}"
    output = log.columns[-2]
    log[output] += 3 * ((log["asset"] < FAULTY * ASSETS) & (log["time"] > ROWS / 3))
    log.to_csv(FOLDER / "live.csv", index=False)
    watch = [*FAULTBANK, "watch", model, FOLDER / "live.csv", "--once"]
    alone = usage_of(watch).seconds
    shutil.rmtree(FOLDER / "store", ignore_errors=True)
    with postgres_server() as postgres:
        places = {"SQLite": f"{FOLDER}/store/alarms.db", "PostgreSQL": postgres.new_database()}
        for kind, place in places.items():
            stored = usage_of([*watch, "--store", place]).seconds
            yield speed_up(f"`watch --store` in {kind}, 1,000 assets", "without one", stored, alone)
            times = []
            for count in (100, 100_000):
                _fill(place, count)
                with serving(
                    [*FAULTBANK, "serve", model, "--store", place], stderr=subprocess.DEVNULL
                ) as client:
                    times.append(best_time(lambda own=client: own.get("/").raise_for_status(), 30))
            yield time_ratio("its first page, 100,000 alarms", "100 alarms", *times[::-1])


def _fill(place: str, count: int) -> None:
    """With copies of the watcher's own, all new, which is the most for the page to choose from."""
    with contextlib.closing(Store(place, create=False)) as store, store.writing() as connection:
        known = alarms_where(connection)
        copies = (
            Alarm(**vars(known[n % len(known)]) | {"id": None, "asset": f"{n % ASSETS}"})
            for n in range(len(known), count)
        )
        store.save(connection, copies)
