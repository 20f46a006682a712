"""The events of a report, for a person to mark with what they were."""

import csv
import io
from typing import Any

import pandas as pd

from faultbank.diagnosis.model import Model
from faultbank.faults.catalogue import UNKNOWN
from faultbank.logs.write import csv_text
from faultbank.reports import wording

_MOST_EVENTS = 2000


def most_urgent_first(events: pd.DataFrame) -> pd.DataFrame:
    """What is still going on, however young, and then the longest."""
    return events.sort_values(["ongoing", "rows"], ascending=False, kind="stable")


def review_of(model: Model, events: pd.DataFrame) -> dict[str, Any]:
    listed = most_urgent_first(events)[:_MOST_EVENTS].sort_index()
    return {
        "table": wording.event_table(model, listed),
        "cells": list(csv.reader(io.StringIO(csv_text(listed)))),
        "count": len(events),
        "has_unknown": (events["fault"] == UNKNOWN).any(),
    }
