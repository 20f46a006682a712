"""The commands that use a model."""

import contextlib
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from threadpoolctl import threadpool_limits
from typer import Argument, Option

from faultbank.cli import console, options
from faultbank.diagnosis.events import EventList
from faultbank.diagnosis.model import load
from faultbank.errors import InputError
from faultbank.logs.log import Layout
from faultbank.logs.options import ReadOptions
from faultbank.logs.pieces import in_time_order
from faultbank.logs.read import read_pieces
from faultbank.logs.table import Table
from faultbank.logs.write import csv_bytes
from faultbank.numerics import prefetched
from faultbank.storage.atomic import replacing_file, write_file


@options.reads_logs
def diagnose(
    model: options.ModelArgument,
    log: Annotated[str, Argument(metavar="LOG", help="A file, or - to follow standard input.")],
    reading: ReadOptions,
    out: Annotated[Path | None, Option(metavar="FILE", help="Default: standard output.")] = None,
    estimator: options.Estimator = "mlp",
    per_fault: Annotated[
        bool, Option("--per-fault", help="Add p.NAME and size.NAME for every fault.")
    ] = False,
    events: Annotated[
        bool, Option("--events", help="Write a row for each alarm instead of for each sample.")
    ] = False,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Also write a report with plots.")
    ] = None,
) -> None:
    """Give a verdict for each row of a log, as CSV: is something wrong, what, and how big?

    Example: faultbank diagnose models/pump today.csv --events
    """
    for target in filter(None, (out, report)):
        if Path(log).exists() and target.exists() and target.samefile(log):
            raise InputError(
                f"{target} is the log itself, and is left alone. Write to another file."
            )
    if out and out.suffix.lower() in (".parquet", ".xlsx", ".xls", ".mat", ".gz", ".zip", ".json"):
        raise InputError(
            f"{out}: verdicts are written as CSV. Give --out a name that ends in .csv."
        )
    loaded = load(model)
    threadpool_limits(1)  # the cores go to reading, filtering and judging side by side
    stream, found, sketch = loaded.stream(estimator, per_fault), EventList(), None
    if report is not None:
        from faultbank.reports.diagnosis_report import DiagnosisReport

        sketch = DiagnosisReport(loaded, estimator, Path(log).name)
    ahead = prefetched if Path(log).is_file() else iter  # a pipe must not be waited on in a thread
    with replacing_file(out) if out else contextlib.nullcontext(sys.stdout.buffer) as file:
        for index, piece in enumerate(
            ahead(map(stream.take, ahead(_pieces(log, reading, loaded.layout))))
        ):
            if sketch is not None:
                sketch.add(piece)
            if events:
                found.add(piece.verdicts, piece.seconds)
            else:
                file.write(csv_bytes(piece.verdicts, header=index == 0))
                file.flush()
        if events:
            file.write(csv_bytes(found.table()))
    if report is not None and sketch is not None:
        write_file(report, sketch.html(list(console.warned)))


def serve(
    model: options.ModelArgument,
    host: Annotated[str, Option(help="Anything but loopback needs FAULTBANK_TOKEN.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535)] = 8000,
    workers: Annotated[int, Option(min=1, max=256, help="Processes that answer requests.")] = 1,
    estimator: options.Estimator = "mlp",
    allow_unauthenticated: Annotated[
        bool, Option("--allow-unauthenticated", help="Serve beyond loopback without a token.")
    ] = False,
) -> None:
    """Answer over HTTP: POST /diagnose, POST /invocations, and a page at / that takes a log.

    If FAULTBANK_TOKEN is set, every route but /ping needs it as a bearer token.

    Example: faultbank serve models/pump --port 8000
    """
    from faultbank.serving.launch import launch

    launch(model, estimator, host, port, workers, allow_unauthenticated)


def _pieces(log: str, reading: ReadOptions, layout: Layout) -> Iterator[Table]:
    again = (lambda: read_pieces(log, reading)) if os.path.isfile(log) else None  # noqa: PTH113
    pieces = in_time_order(read_pieces(log, reading), layout, again)
    first = next((piece for piece in pieces if len(piece)), None)
    if first is None:
        source = "Standard input" if log == "-" else log
        raise InputError(f"{source} has no rows of data. `faultbank inspect` shows how it is read.")
    return itertools.chain([first], filter(len, pieces))
