"""Measuring work beside its peer."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Row(NamedTuple):
    work: str
    peer: str
    ours: str
    theirs: str
    ratio: str


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def speed_up(work: str, peer: str, ours: float, theirs: float) -> Row:
    return Row(work, peer, duration(ours), duration(theirs), f"{_figure(theirs / ours)} x as fast")


def time_ratio(work: str, peer: str, ours: float, theirs: float) -> Row:
    return Row(work, peer, duration(ours), duration(theirs), f"{ours / theirs:.1f} x the time")


def memory(ours: Usage, theirs: Usage) -> Row:
    sizes = (f"{own.megabytes:,.0f} MB" for own in (ours, theirs))
    return Row("", "", *sizes, f"{ours.megabytes / theirs.megabytes:.2f} x the memory")


def growth(work: str, small: Usage, large: Usage) -> list[Row]:
    return [time_ratio(work, "a tenth of it", large.seconds, small.seconds), memory(large, small)]


def duration(seconds: float) -> str:
    return f"{_figure(seconds)} s" if seconds >= 1 else f"{_figure(1000 * seconds)} ms"


def usage_of(command: Sequence[object], folder: object = None) -> Usage:
    """Wall time and peak memory of a whole process."""
    # A child's peak starts from its parent's size, so a small process goes in between.
    launcher = "import os, sys; p = os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]); "
    launcher += "_, status, usage = os.wait4(p, 0); print(usage.ru_maxrss); sys.exit(status > 0)"
    started = time.perf_counter()
    command = [sys.executable, "-c", launcher, *map(str, command)]
    ended = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return Usage(time.perf_counter() - started, int(ended.stdout.split()[-1]) / 1024)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
