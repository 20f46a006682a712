"""Whole commands and the server, measured as processes."""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from subprocess import DEVNULL

import httpx
import pandas as pd

import faultbank
from benchmarks import public_data
from benchmarks.timing import Row, best_time, duration, growth, speed_up, time_ratio, usage_of
from tests.support import (
    BIN,
    FAULTBANK,
    INPUTS,
    assert_same_verdicts,
    biased,
    serving,
    tank_log,
)

SCRATCH = tempfile.TemporaryDirectory(prefix="faultbank-bench-")
FOLDER = Path(SCRATCH.name)
JSON = {"Content-Type": "application/json"}


@cache
def model_folder() -> Path:
    faultbank.fit(tank_log(3000, 0), inputs=INPUTS).save(FOLDER / "model")
    return FOLDER / "model"


def diagnosis() -> Iterator[Row]:
    log = biased(tank_log(1_000_000, 1), "flow", 0.8, 900_000)
    log.to_csv(FOLDER / "1.csv", index=False)
    for part in range(10):
        later = log.assign(time=log["time"] + part * len(log) / 2)
        later.to_csv(FOLDER / "10.csv", index=False, header=part == 0, mode="a")
    diagnose = [*FAULTBANK, "diagnose", model_folder(), "--out", "verdicts.csv"]
    rewrite = [
        sys.executable,
        "-c",
        "import pandas; pandas.read_csv('1.csv').to_csv('copy.csv', index=False)",
    ]
    ours, theirs = (
        min(usage_of(c, FOLDER) for _ in range(3)) for c in ([*diagnose, "1.csv"], rewrite)
    )
    assert_same_verdicts(
        pd.read_csv(FOLDER / "verdicts.csv"), faultbank.load(model_folder()).diagnose(log)
    )
    yield speed_up(
        "`diagnose`, 1,000,000 rows",
        "pandas reads and rewrites",
        ours.seconds,
        theirs.seconds,
    )
    yield from growth("`diagnose`, 10,000,000 rows", ours, usage_of([*diagnose, "10.csv"], FOLDER))


def scaling() -> Iterator[Row]:
    generated, trained = [], []
    for runs in (2000, 20_000):
        generated.append(
            usage_of([*FAULTBANK, "generate", "linear", "--runs", runs, "--out", "data"], FOLDER)
        )
        flags = "--dataset", "data", "--out", "linear", "--no-track"
        trained.append(usage_of([*FAULTBANK, "train", "linear", *flags], FOLDER))
    yield from growth("`generate linear`, 20,000 runs", *generated)
    yield from growth("`train linear`, 20,000 runs", *trained)


def invocations() -> Iterator[Row]:
    body = json.dumps({"dataframe_split": tank_log(100, 1).to_dict("split")})
    peer = [
        BIN / "mlflow",
        "models",
        "serve",
        "-m",
        model_folder(),
        "--env-manager",
        "local",
        "-w",
        1,
    ]
    times, answers = [], []
    for command in ([*FAULTBANK, "serve", model_folder()], peer):
        with serving(command, cwd=FOLDER, stderr=DEVNULL) as client:

            def ask(client: httpx.Client = client) -> httpx.Response:
                return client.post("/invocations", content=body, headers=JSON).raise_for_status()

            answers.append(pd.DataFrame(ask().json()["predictions"]))
            times.append(best_time(lambda: [ask() for _ in range(100)]) / 100)
    assert_same_verdicts(*answers)
    yield speed_up("`/invocations`, 100 rows", "`mlflow models serve`", *times)


def streams() -> Iterator[Row]:
    """Fifty streams of forty requests each. The server is killed, and another started, midway."""
    logs = [biased(tank_log(400, seed), "flow", 0.8, 150) for seed in range(50)]
    states, verdicts, memory = [None] * 50, [[] for _ in logs], []
    for starts in (range(0, 200, 10), range(200, 400, 10)):
        with (
            serving([*FAULTBANK, "serve", model_folder()], stderr=DEVNULL) as client,
            ThreadPoolExecutor(50) as pool,
        ):

            def send(n: int, start: int, client: httpx.Client = client) -> None:
                rows = logs[n][start : start + 10].to_dict("records")
                reply = client.post("/diagnose", json={"rows": rows, "state": states[n]}).json()
                states[n] = reply["state"]
                verdicts[n] += reply["verdicts"]

            for start in starts:
                list(pool.map(send, range(50), [start] * 50))
                memory.append(int(Path(f"/proc/{client.pid}/statm").read_text().split()[1]) / 256)
    for log, found in zip(logs, verdicts, strict=True):
        assert_same_verdicts(pd.DataFrame(found), faultbank.load(model_folder()).diagnose(log))
    late, early = memory[-1], memory[24]
    sizes = f"{late:.0f} MB", f"{early:.0f} MB", f"{late / early:.2f} x the memory"
    yield Row("50 streams over a restart, all verdicts equal", "750 requests earlier", *sizes)


def beside_a_large_request() -> Iterator[Row]:
    large, small = (tank_log(rows, 1).to_csv(index=False) for rows in (500_000, 100))
    with (
        serving([*FAULTBANK, "serve", model_folder()], stderr=DEVNULL) as client,
        ThreadPoolExecutor() as pool,
    ):

        def timed(body: str) -> float:
            started = time.perf_counter()
            client.post(
                "/invocations", content=body, headers={"Content-Type": "text/csv"}
            ).raise_for_status()
            return time.perf_counter() - started

        busy, waits = pool.submit(timed, large), []
        while not busy.done() and len(waits) < 5000:
            waits.append(timed(small))
    times = (
        duration(max(waits)),
        duration(busy.result()),
        f"{max(waits) / busy.result():.2f} x the time",
    )
    yield Row("slowest request beside a large one", "one of 500,000 rows", *times)


def start_up() -> Iterator[Row]:
    tank_log(100, 1).to_csv(FOLDER / "100.csv", index=False)
    commands = (
        [*FAULTBANK, "diagnose", model_folder(), "100.csv"],
        [sys.executable, "-c", "import pandas"],
    )
    times = (min(usage_of(command, FOLDER).seconds for _ in range(7)) for command in commands)
    yield time_ratio("`diagnose`, 100 rows", "importing pandas", *times)


def stream_state() -> Iterator[Row]:
    model = faultbank.fit(
        public_data.fleet("winding", "healthy"), **public_data.arguments("winding")
    )
    (stream := model.stream()).update(public_data.fleet("winding", "later")[0])
    yield Row("a stream's state on `winding`", "", f"{len(stream.state) / 1000:.1f} kB", "", "")
