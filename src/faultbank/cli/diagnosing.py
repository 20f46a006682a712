"""The commands that use a model."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

import pandas as pd
from threadpoolctl import threadpool_limits
from typer import Argument, Option

from faultbank.cli import console, options
from faultbank.core.errors import listing
from faultbank.logs.options import ReadOptions
from faultbank.logs.pieces import recordings_in_pieces
from faultbank.logs.read import reading_ahead
from faultbank.logs.write import csv_bytes
from faultbank.storage.atomic import replacing_file, write_file


@options.reads_logs
def diagnose(
    model: options.ModelArgument,
    logs: Annotated[
        list[str], Argument(metavar="LOG...", help="Files, folders, or - to follow standard input.")
    ],
    reading: ReadOptions,
    out: Annotated[Path | None, Option(metavar="FILE", help="Default: standard output.")] = None,
    estimator: options.Estimator = "mlp",
    per_fault: options.PerFault = False,
    expected: options.Expected = False,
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
    from faultbank.diagnosis.events import EventList
    from faultbank.diagnosis.model import load

    options.check_targets(logs, out, report)
    loaded = load(model)
    threadpool_limits(1)  # the cores go to reading, filtering and judging side by side
    sketch = None
    if report is not None:
        from faultbank.reports.diagnosis_report import DiagnosisReport

        sketch = DiagnosisReport(loaded, estimator, listing((Path(log).name for log in logs), 3))
    ahead = reading_ahead(logs)
    recordings = recordings_in_pieces(logs, reading, loaded.layout, loaded.log_schema)
    with replacing_file(out) if out else contextlib.nullcontext(sys.stdout.buffer) as file:
        header = True
        after = 1 if loaded.layout.treatment and loaded.layout.treatment.condition else 2
        for source, pieces in recordings:
            stream = loaded.stream(estimator, per_fault, expected=expected)
            found = EventList(loaded.monitor.faults)
            named = {"log": source} if len(recordings) > 1 else {}
            for piece in ahead(map(stream.take, ahead(pieces))):
                if sketch is not None:
                    sketch.add(piece, **named)
                if events:
                    found.add(piece.verdicts, piece.seconds, piece.written)
                else:
                    file.write(csv_bytes(_with_log(piece.verdicts, named, after), header))
                    file.flush()
                    header = False
            if events:
                file.write(csv_bytes(_with_log(found.table(), named, 2), header))
                header = False
    if report is not None and sketch is not None:
        write_file(report, sketch.html(list(console.warned)))


def _with_log(table: pd.DataFrame, named: dict[str, str], after: int) -> pd.DataFrame:
    """The column keeps the place that it had before the last columns were added."""
    return table.iloc[:, :-after].assign(**named, **table.iloc[:, -after:]) if named else table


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

    If FAULTBANK_TOKEN is set, every route but /ping and /health needs it as a bearer token.

    Example: faultbank serve models/pump --port 8000
    """
    from faultbank.serving.launch import launch

    launch(model, estimator, host, port, workers, allow_unauthenticated)
