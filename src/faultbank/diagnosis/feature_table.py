"""The bank's residuals and the MLP's inputs as tables, for estimators that work outside a model."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError
from faultbank.diagnosis.monitor import Monitor
from faultbank.diagnosis.piece import Piece
from faultbank.diagnosis.stream import Stream
from faultbank.estimators.network_inputs import InputSettings, input_names, network_inputs
from faultbank.evidence.evidence import Evidence
from faultbank.evidence.features import Features
from faultbank.logs.cells import Cells
from faultbank.logs.log import Layout
from faultbank.logs.options import ASSET, LogSchema
from faultbank.logs.tidy.shapes import tidied
from faultbank.residuals.channels import residual_names


def check_kind(kind: str, kinds: Sequence[str] = ("evidence", "residuals")) -> None:
    if kind not in kinds:
        raise InputError(f"There is no kind '{kind}'. Choose {', '.join(kinds)}.")


def evidence_table(evidence: Evidence, pieces: Iterable[Features]) -> pd.DataFrame:
    """A row for each cell."""
    view, parts = evidence.view, []
    for features in pieces:
        settings = view.least, view.recorded, evidence.filters.growth_time, InputSettings()
        inputs = network_inputs(features, *settings).inputs
        parts.append(inputs.reshape(len(features), -1).astype(np.float32))
    names = input_names(features)
    columns = [f"{fault.name}.{name}" for fault in view.faults for name in names]
    return pd.DataFrame(np.vstack(parts), columns=pd.Index(columns), copy=False)


def features_of(
    stream: Stream,
    monitor: Monitor,
    layout: Layout,
    log_schema: LogSchema,
    frame: pd.DataFrame,
    kind: str,
) -> pd.DataFrame:
    """With the rows of the verdicts, and empty in those that the filters did not see."""
    check_kind(kind)
    table = tidied(replace(Cells.of(frame), whole=True), log_schema)
    piece = stream.take(table)
    if not len(piece.log):
        raise InputError("No row of this log can be judged, so it has no features.")
    parts = [own for _, own in piece.by_asset()] if piece.assets else [piece]
    places = piece.verdicts.filter([ASSET] * bool(piece.assets) + ["time", "position"])
    found = pd.concat(_of_piece(own, monitor, layout, kind) for own in parts if len(own.log))
    return piece.indexed_like(table, places.join(found))


def _of_piece(piece: Piece, monitor: Monitor, layout: Layout, kind: str) -> pd.DataFrame:
    observed = monitor.observe(monitor.start([]), piece.log)
    if kind == "evidence":
        table = evidence_table(monitor.evidence, (own.features for own in observed))
    else:
        names = residual_names(monitor.bank.channels, layout.signals)
        residuals = np.concatenate([own.residuals for own in observed])
        table = pd.DataFrame(residuals.reshape(-1, len(names)), columns=pd.Index(names))
    # A row keeps its place among those that were seen, even if their times repeat.
    time, cells = piece.extract.log.time, piece.extract.cells
    seen = np.isin(time, piece.log.time)
    row, position = np.divmod(cells, layout.width)
    own = np.where(seen[row], (np.cumsum(seen) - 1)[row] * layout.width + position, -1)
    return table.reindex(own).set_axis(piece.verdicts.index)
