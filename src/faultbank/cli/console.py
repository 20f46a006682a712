"""What the commands print: results to standard output, all else to standard error."""

import contextlib
import functools
import io
import logging
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import pandas as pd

from faultbank.core import logging_state
from faultbank.core.passwords import redacted
from faultbank.storage.atomic import replacing_file

COMPILING = "Compiling for this machine. That happens once, and takes up to a minute."
warned: dict[str, None] = {}  # the warnings shown so far, in order


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if str(message) not in warned:
        warned[str(message)] = None
        say(f"Warning: {message}")


def say(message: object) -> None:
    print(_printable(str(message)), file=sys.stderr, flush=True)


def show_text(text: str) -> None:
    print(_printable(text))


def show_facts(facts: dict[str, str]) -> None:
    show_text("".join(f"{name:<18}{value}\n" for name, value in facts.items()))


def show(title: str, table: pd.DataFrame) -> None:
    if len(table):
        show_text(f"{title}\n{table.to_string(index=False)}\n")


def file_or_stdout(path: Path | None) -> contextlib.AbstractContextManager[IO[bytes]]:
    return replacing_file(path) if path else contextlib.nullcontext(sys.stdout.buffer)


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Bars on a terminal, and a line for each stage elsewhere."""
    if not sys.stderr.isatty():
        yield lambda stage, done, _: None if done else say(f"{stage}...")
        return
    from rich.console import Console
    from rich.progress import Progress, TaskID, TimeElapsedColumn

    columns = *Progress.get_default_columns()[:2], TimeElapsedColumn()
    tasks: dict[str, TaskID] = {}
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bars:

        def report(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=None)
            if done or total != 1:  # a single step pulses until it is done
                bars.update(tasks[stage], completed=done, total=total)

        yield report


def _printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in redacted(text))


def set_up() -> None:
    """For a console that lacks a name's letters, and for libraries that log a URL."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    logging_state.announce_compiling = functools.cache(lambda: say(COMPILING))
    logging.setLogRecordFactory(_Record)
    sys.excepthook = lambda *error: say("".join(traceback.format_exception(*error)).rstrip())


class _Record(logging.LogRecord):
    def getMessage(self) -> str:
        return redacted(super().getMessage())
