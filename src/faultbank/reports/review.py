"""The events of a report, for a person to mark with what they were."""

import csv
import io
from collections.abc import Mapping
from typing import Any

import pandas as pd

from faultbank.diagnosis import sentences
from faultbank.diagnosis.model import Model
from faultbank.logs.options import ASSET
from faultbank.logs.write import csv_text

_MOST_EVENTS = 5000


def most_urgent_first(events: pd.DataFrame) -> pd.DataFrame:
    """What is still going on, however young, and then the longest."""
    return events.sort_values(["ongoing", "rows"], ascending=False, kind="stable")


def review_of(model: Model, events: pd.DataFrame, name: str) -> dict[str, Any]:
    listed = most_urgent_first(events)[:_MOST_EVENTS].sort_index().reset_index(drop=True)
    header, *rows = csv.reader(io.StringIO(csv_text(listed)))
    urgent = most_urgent_first(listed)
    shown = [
        told(model, event)
        | {"row": row}
        | {n: rows[row][header.index(n)] for n in ("start", "end")}
        for row, event in zip(urgent.index, urgent.to_dict("records"), strict=True)
    ]
    key = f"{model.name}/{name}"
    return {"events": shown, "cells": [header, *rows], "count": len(events), "key": key}


def told(model: Model, event: Mapping[Any, Any]) -> dict[str, Any]:
    where = "".join(f"{event[name]}: " for name in ("log", ASSET) if name in event)
    low, high = (
        sentences.fault_size(model, event["fault"], event[key]) for key in ("size_low", "size_high")
    )
    span = sentences.duration(event["rows"] * model.monitor.sampling.step, model.layout)
    details = f"Verdict: {event['fault']}. In alarm for {span}."
    details += f" 90% interval of the size: {low} to {high}." * bool(pd.notna(event["size_low"]))
    forecast = sentences.forecast(model, event)
    return {
        "text": where + sentences.whole_event(model, event),
        "forecast": forecast[:1].upper() + forecast[1:],
        "details": details,
        "ongoing": event["ongoing"],
    }
