"""The watcher's memory over a million samples, through a real broker."""

import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.commands import FOLDER, model_folder
from benchmarks.timing import Row, Usage, memory
from tests.serving.live.brokers import broker, plant, rows
from tests.serving.live.watching import watching
from tests.support import free_port, tank_log

SAMPLES, AT_ONCE = 1_000_000, 5000


def watcher_memory() -> Iterator[Row]:
    port, log, sizes = free_port(), tank_log(SAMPLES, 1), []
    arguments = model_folder(), f"mqtt://127.0.0.1:{port}/plant", "--state", FOLDER / "state"
    settings = "allow_anonymous true", "max_queued_messages 0", "max_inflight_messages 1000"
    with broker(FOLDER, port, *settings), plant(port) as client, watching(*arguments) as watcher:
        watcher.until_said("Watching")
        for start in range(0, SAMPLES, AT_ONCE):
            client.send(rows(log[start : start + AT_ONCE]))
            while watcher.last_time < log["time"][max(start - 2 * AT_ONCE, 0)]:
                time.sleep(0.05)
            pages = Path(f"/proc/{watcher.process.pid}/statm").read_text().split()[1]
            sizes.append(Usage(0, int(pages) / 256))
        watcher.until(lambda: watcher.last_time == log["time"].iloc[-1])
        assert len(watcher.out) == SAMPLES
    row = memory(sizes[-1], sizes[len(sizes) // 10])
    yield row._replace(work="`watch` after 1,000,000 MQTT rows", peer="after 100,000")
