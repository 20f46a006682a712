"""What each route computes, from the bytes of a body to those of its reply."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from faultbank.core.errors import InputError, collected_warnings
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.piece import Piece
from faultbank.diagnosis.stream import Stream
from faultbank.logs.cells import Cells
from faultbank.logs.options import ASSET
from faultbank.logs.read import read_bytes
from faultbank.serving import messages
from faultbank.serving.guard import Metrics
from faultbank.serving.messages import SOURCE, Choices, Diagnose, Invocation, Query

LARGEST_BODY = 32 << 20
_LARGEST_UNPACKED = 4 * LARGEST_BODY


class Reply(NamedTuple):
    content: bytes
    warnings: list[str]
    media_type: str = "application/json"


class Service:
    def __init__(self, model: Model, estimator: str, metrics: Metrics) -> None:
        self._model, self._estimator, self._metrics = model, estimator, metrics
        assets = 2 * len(model.fleet.assets.names) if model.fleet else 1  # with room for new ones
        self.state_size = assets * len(self._warmed_up().state)

    def diagnose(self, body: bytes, query: Query) -> Reply:
        request = messages.parsed(Diagnose, body)
        stream = self._stream(request, query, request.state)
        with collected_warnings() as warnings:
            verdicts = self._verdicts(
                stream, replace(messages.table_of_records(request.rows, query.reading), whole=False)
            )
        return Reply(b'{"verdicts":%b,"state":"%b"}' % (verdicts, stream.state.encode()), warnings)

    def score_json(self, body: bytes, query: Query) -> Reply:
        request = messages.parsed(Invocation, body)
        with collected_warnings() as warnings:
            stream = self._stream(request.params or query, query)
            verdicts = self._verdicts(stream, request.table(query.reading))
        return Reply(b'{"predictions":%b}' % verdicts, warnings)

    def score_file(self, body: bytes, query: Query) -> Reply:
        with collected_warnings() as warnings:
            table = self._read(body, SOURCE, query)
            verdicts = self._verdicts(self._stream(query, query), table)
        return Reply(b'{"predictions":%b}' % verdicts, warnings)

    def report(self, body: bytes, query: Query) -> Reply:
        from faultbank.reports.diagnosis_report import report_on

        report = report_on(self._model, query.estimator or self._estimator, query.name)
        with collected_warnings() as warnings:
            table = self._read(body, query.name, query)
            report.add(self._take(self._stream(query, query), table))
        return Reply(report.html(warnings).encode(), [], "text/html")

    @cached_property
    def page(self) -> str:
        from faultbank.reports import pages, wording

        facts = {
            "model": self._model,
            "smallest": wording.smallest(self._model, (self._estimator,)),
        }
        return pages.render("upload.html", megabytes=LARGEST_BODY >> 20, **facts)

    def _stream(self, choices: Choices, query: Query, state: str | None = None) -> Stream:
        estimator = choices.estimator or query.estimator or self._estimator
        per_fault = choices.per_fault or query.per_fault
        expected = choices.expected or query.expected
        return self._model.stream(estimator, per_fault, state, expected=expected)

    def _verdicts(self, stream: Stream, table: Cells) -> bytes:
        return messages.records_json(self._take(stream, table).verdicts) if len(table) else b"[]"

    def _take(self, stream: Stream, table: Cells) -> Piece:
        piece = stream.take(table)
        self._metrics.rows.inc(len(piece.verdicts))
        self._metrics.alarms.inc(int(piece.verdicts["alarm"].to_numpy().sum()))
        self._metrics.unjudged.inc(int((piece.verdicts["judged"].to_numpy() == 0).sum()))
        return piece

    def _warmed_up(self) -> Stream:
        """Load or compile the kernels now, and not in the first request."""
        layout = self._model.layout
        plain = replace(self._model, layout=replace(layout, treatment=None))
        row = dict.fromkeys([*layout.signals, layout.time or "time", layout.asset or ASSET], 0.0)
        rows = [row | {layout.position or "position": place} for place in layout.positions] or [row]
        with collected_warnings():
            (stream := plain.stream(self._estimator)).update(pd.DataFrame(rows))
            if layout.asset is not None:  # a fleet's first row only brings its peers' word
                stream.update(
                    pd.DataFrame([row | {layout.time or "time": plain.monitor.sampling.step}])
                )
        return stream

    def _read(self, body: bytes, source: str, query: Query) -> Cells:
        table = read_bytes(body, source, query.reading, _LARGEST_UNPACKED, self._model.log_schema)
        if not len(table):
            raise InputError(f"{source} has no rows of data.")
        return table
