"""Verdicts as the table that users see."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from faultbank.core.kernels import row_maximum
from faultbank.core.numerics import Array, group_rows
from faultbank.estimators.verdicts import NO_FAULT, Verdicts
from faultbank.faults.catalogue import HEALTHY, UNKNOWN, Fault
from faultbank.validation.notes import is_judged, note_text


def verdict_columns(
    verdicts: Verdicts,
    onset: Any,
    missing: Array,
    faults: Sequence[Fault],
    signals: Sequence[str],
    per_fault: bool,
) -> dict[str, Any]:
    """All columns after time and position. `missing` marks (cells, signals)."""
    names = [*(fault.name for fault in faults), UNKNOWN, HEALTHY]
    gaps, which_gap = group_rows(missing) if missing.any() else (missing[:1], None)
    absent = ["+".join(np.array(signals[: len(gap)])[gap]) for gap in gaps]
    columns = {
        "alarm": (verdicts.fault != NO_FAULT).astype(np.int64),
        "score": verdicts.score,
        "fault": joined_names(np.column_stack([verdicts.fault, verdicts.second]), names, HEALTHY),
        "probability": verdicts.probability,
        "size": verdicts.size,
        "size_low": verdicts.size - verdicts.half_width,
        "size_high": verdicts.size + verdicts.half_width,
        "slope": verdicts.slope,
        "onset": onset,
        "signals": joined_names(verdicts.suspects, signals, ""),
        "outside": verdicts.outside.astype(np.int64),
        "missing": _text(absent, np.zeros(len(missing), int) if which_gap is None else which_gap),
    }
    for index, fault in enumerate(faults if per_fault else ()):
        columns[f"p.{fault.name}"] = verdicts.each_probability[:, index]
        columns[f"size.{fault.name}"] = verdicts.each_size[:, index]
    return columns


def note_columns(notes: Array, signals: Sequence[str]) -> dict[str, Any]:
    which, noted = np.zeros(len(notes), int), row_maximum(notes) > 0
    distinct, inverse = group_rows(np.unpackbits(notes[noted], axis=1))
    which[noted] = inverse + 1
    texts = ["", *(note_text(own, signals) for own in np.packbits(distinct, axis=1))]
    return {"judged": is_judged(notes).astype(np.int64), "note": _text(texts, which)}


def joined_names(indices: Array, names: Sequence[str], nothing: str) -> Any:
    """Each row of indices as its names joined by "+", with -1 left out."""
    base = len(names) + 2
    which, keys = pd.factorize((indices + 2) @ base ** np.arange(indices.shape[1]))
    distinct = keys[:, None] // base ** np.arange(indices.shape[1]) % base - 2
    texts = ["+".join(names[i] for i in row if i != -1) or nothing for row in distinct]
    return _text(texts, which)


def _text(texts: list[str], which: Array) -> Any:
    return pd.array(texts, dtype="str").take(which)
