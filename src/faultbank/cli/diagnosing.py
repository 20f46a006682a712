"""The commands that use a model: `diagnose` and `serve`."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from typer import Argument, Option

from faultbank.cli import console, options
from faultbank.core.errors import InputError, listing
from faultbank.logs.options import ReadOptions
from faultbank.logs.pieces import recordings_in_pieces
from faultbank.logs.read import reading_ahead
from faultbank.logs.write import csv_bytes
from faultbank.storage.atomic import write_file

if TYPE_CHECKING:
    from faultbank.datasets.executors import Executor
    from faultbank.diagnosis.model import Model
    from faultbank.diagnosis.piece import Piece


@options.reads_logs
def diagnose(
    model: options.ModelArgument,
    logs: Annotated[
        list[str], Argument(metavar="LOG...", help="Files, folders, or - to follow standard input.")
    ],
    reading: ReadOptions,
    out: options.TableOut = None,
    estimator: options.Estimator = None,
    per_fault: options.PerFault = False,
    expected: options.Expected = False,
    events: Annotated[
        bool, Option("--events", help="Write a row for each alarm instead of for each sample.")
    ] = False,
    ranking: Annotated[
        bool, Option("--ranking", help="Write a row for each asset, the most urgent first.")
    ] = False,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Also write a report with plots.")
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Give a verdict for each row of a log, as CSV: is something wrong, what, and how big?

    Example: faultbank diagnose models/pump today.csv --events
    """
    from faultbank.diagnosis.model import load
    from faultbank.diagnosis.ranking import check_has_assets

    options.check_targets(logs, out, report)
    if events and ranking:
        raise InputError("Give either --events or --ranking.")
    loaded = load(model)
    if ranking:
        check_has_assets(loaded)
    threadpool_limits(1)  # the cores go to reading, filtering and judging side by side
    sketch = None
    if report is not None:
        from faultbank.reports.diagnosis_report import report_on

        title = listing((Path(log).name.partition("?")[0] for log in logs), 3)
        sketch = report_on(loaded, estimator or loaded.estimator, title)
    ahead, header = reading_ahead(logs), True
    recordings = recordings_in_pieces(logs, reading, loaded.layout, loaded.log_schema)
    tables_of = _events if events else _ranking if ranking else _verdicts
    only_when = loaded.layout.treatment and loaded.layout.treatment.condition
    after = 1 if only_when and not events else 2
    with (
        _workers(scheduler, loaded) as workers,
        console.file_or_stdout(out) as file,
    ):
        for source, tables in recordings:
            stream = loaded.stream(estimator, per_fault, expected=expected)
            stream.workers, named = workers, {"log": source} if len(recordings) > 1 else {}
            pieces = ahead(map(stream.take, ahead(tables)))
            if sketch is not None:
                pieces = _each_given_to(partial(sketch.add, log=named.get("log")), pieces)
            for table in tables_of(pieces, loaded):
                file.write(csv_bytes(_with_log(table, named, after), header))
                file.flush()
                header = False
    if report is not None and sketch is not None:
        write_file(report, sketch.html(list(console.warned)))


def _verdicts(pieces: "Iterator[Piece]", _: "Model") -> Iterator[pd.DataFrame]:
    return (piece.verdicts for piece in pieces)


def _events(pieces: "Iterator[Piece]", model: "Model") -> Iterator[pd.DataFrame]:
    from faultbank.diagnosis.events import EventList

    found = EventList(model.monitor.faults)
    for piece in pieces:
        found.add(piece.verdicts, piece.seconds, piece.written)
    yield found.table()


def _ranking(pieces: "Iterator[Piece]", model: "Model") -> Iterator[pd.DataFrame]:
    from faultbank.diagnosis.ranking import ranked

    every = [*pieces]
    verdicts = pd.concat([piece.verdicts for piece in every], ignore_index=True)
    yield ranked(verdicts, np.hstack([piece.seconds for piece in every]), every[-1].written, model)


def _each_given_to(take: "Callable[[Piece], None]", pieces: "Iterator[Piece]") -> "Iterator[Piece]":
    for piece in pieces:
        take(piece)
        yield piece


def _workers(
    scheduler: str | None, model: "Model"
) -> "contextlib.AbstractContextManager[Executor | None]":
    if scheduler is None:
        return contextlib.nullcontext()
    if model.fleet is None:
        raise InputError("--scheduler spreads a fleet's assets, and this model is of one plant.")
    from faultbank.datasets.executors import connect

    return connect(scheduler, lambda *_: None)


def _with_log(table: pd.DataFrame, named: dict[str, str], after: int) -> pd.DataFrame:
    """The column `log` goes where docs/reference.md has it: with so many columns `after` it."""
    return table.iloc[:, :-after].assign(**named, **table.iloc[:, -after:]) if named else table


def serve(
    model: options.ModelArgument,
    host: Annotated[str, Option(help="Anything but loopback needs FAULTBANK_TOKEN.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535)] = 8000,
    workers: Annotated[int, Option(min=1, max=256, help="Processes that answer requests.")] = 1,
    estimator: options.Estimator = None,
    store: options.Store = None,
    allow_unauthenticated: Annotated[
        bool, Option("--allow-unauthenticated", help="Serve beyond loopback without a token.")
    ] = False,
) -> None:
    """Answer over HTTP: POST /diagnose, POST /invocations, and a page at / that takes a log.

    With --store, / shows the alarms, and that page is at /upload.

    If FAULTBANK_TOKEN is set, every route but /ping and /health needs it as a bearer token.

    Example: faultbank serve models/pump --port 8000
    """
    from faultbank.serving.launch import launch

    launch(model, estimator, host, port, workers, allow_unauthenticated, store, console.say)
