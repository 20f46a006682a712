"""A watcher as a process, and what it has printed."""

import contextlib
import io
import tempfile
from pathlib import Path

import pandas as pd

from faultbank.cli.console import COMPILING
from tests.support import FAULTBANK, running, wait_until


class Watching:
    def __init__(self, process, folder):
        self.process, self._folder = process, folder

    @property
    def out(self):
        text = (self._folder / "out").read_text()
        whole_lines = text[: text.rfind("\n") + 1]
        if not whole_lines:
            return pd.DataFrame({"time": []})
        return pd.read_csv(io.StringIO(whole_lines))

    @property
    def last_time(self):
        """For a numeric time, without reading all that was printed."""
        with (self._folder / "out").open("rb") as file:
            file.seek(max(file.seek(0, io.SEEK_END) - 1000, 0))
            lines = file.read().split(b"\n")[1:-1]
        return float(lines[-1].partition(b",")[0]) if lines else -1.0

    @property
    def err(self):
        return (self._folder / "err").read_text().replace(f"{COMPILING}\n", "")

    def until(self, condition):
        def met():
            assert self.process.poll() is None or condition(), self.err
            return condition()

        wait_until(met, 120)

    def until_rows(self, count):
        self.until(lambda: len(self.out) >= count)

    def until_said(self, words, times=1):
        self.until(lambda: self.err.count(words) >= times)

    def kill(self):
        self.process.kill()
        self.process.wait()
        return self.out


@contextlib.contextmanager
def watching(*arguments, **environment):
    environment = {name: str(value) for name, value in environment.items()}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with (
            (folder / "out").open("w") as out,
            (folder / "err").open("w") as err,
            running(
                [*FAULTBANK, "watch", *arguments], stdout=out, stderr=err, env=environment
            ) as own,
        ):
            yield Watching(own, folder)


def at_least_once(parts, expected):
    """The distinct verdicts of several runs of a watcher, which must agree where they overlap."""
    every = pd.concat([part for part in parts if len(part)], ignore_index=True)
    assert (every.groupby("time")["score"].agg(lambda own: own.max() - own.min()) < 1e-7).all()
    distinct = every.drop_duplicates("time").reset_index(drop=True)
    assert len(distinct) == len(expected)
    return distinct


def as_seconds(verdicts, origin):
    """With dates turned into seconds since `origin`, which is itself in seconds since 1970."""
    dates = {
        name: pd.to_datetime(verdicts[name], format="ISO8601", utc=True)
        for name in ("time", "onset")
    }
    start = pd.Timestamp(origin, unit="s", tz="UTC")
    return verdicts.assign(
        **{name: (own - start).dt.total_seconds() for name, own in dates.items()}
    )
