"""Which assets to visit first."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.diagnosis import sentences
from faultbank.diagnosis.events import EventList, Writer, timed
from faultbank.diagnosis.model import Model
from faultbank.logs.cells import Cells
from faultbank.logs.options import ASSET
from faultbank.logs.tidy.assets import Owners, asset_name

# Urgencies lie between these. Whatever alarms now comes before all else.
_ALARMING, _UNWATCHED, _UNLIKE = (2.0, 3.0), 1.0, (0.5, 1.0)
_CONFIRMING_ROWS = 10  # an alarm so long counts half
_LATELY = 0.25  # of an asset's log: an alarm so long ago counts for 1/e
_LAST_ROWS = 20  # that show how an asset is now
_SILENT = 0.1  # of the whole span; an asset whose rows end earlier by more has fallen silent


def ranking(verdicts: pd.DataFrame, model: Model) -> pd.DataFrame:
    """A row for each asset, the most urgent first, with a reason and its latest event.

    `urgency` is from 2 to 3 while an alarm goes on, by its size against `HIGH`, its trend and its
    length. It is 1 for an asset that is no longer judged, 0.5 to 1 for one that was always unlike
    its peers, and up to 2 for past alarms, by their share of its recent rows.
    """
    return ranked(*timed(verdicts, model), model)


def check_has_assets(model: Model) -> None:
    if model.fleet is None:
        raise InputError(
            f"The model '{model.name}' is of one plant. Fit it with --asset to rank assets."
        )


def ranked(verdicts: pd.DataFrame, seconds: Array, written: Writer, model: Model) -> pd.DataFrame:
    found = EventList(model.monitor.faults)
    found.add(verdicts, seconds, written)
    return ranked_by(found, verdicts, seconds, model)


def ranked_by(
    found: EventList, verdicts: pd.DataFrame, seconds: Array, model: Model
) -> pd.DataFrame:
    """`found` holds the events of these verdicts."""
    check_has_assets(model)
    cells = Cells(verdicts, "the verdict table")
    owners = Owners.of(cells, ASSET)
    events = found.table(up_to_date=True)
    if ASSET in events:  # not without any verdict
        events = events.drop_duplicates(ASSET, keep="last").set_index(ASSET).rename(asset_name)
    latest = events.to_dict("index")
    unlike = {asset_name(row[ASSET]): row for row in model.findings["assets"] if row["unlike"]}
    alarm, judged, score = (
        verdicts[cells.require(name)].to_numpy(float) for name in ("alarm", "judged", "score")
    )
    notes = verdicts[cells.require("note")].array
    span = np.ptp(seconds) if len(seconds) else 0.0
    longest_silence, rows = max(_SILENT * span, model.monitor.sampling.gap), []
    for name, shown, own in zip(owners.names, owners.values, owners.rows(), strict=True):
        order = own[np.argsort(seconds[own], kind="stable")]
        last, reasons = order[-_LAST_ROWS:], [(0.0, "")]
        if (event := latest.get(name)) and event["ongoing"]:
            reasons.append(_ongoing(model, event, np.nanmedian(np.r_[score[last], 1.0])))
        elif event:
            reasons.append(_past(model, event, alarm[order]))
        silence = seconds.max() - seconds[order[-1]]
        if model.layout.conventions.home and silence > longest_silence:
            duration = sentences.duration(silence, model.layout)
            reasons.append((_UNWATCHED, f"it has sent no row for {duration}"))
        elif len(last) == _LAST_ROWS and not judged[last].any() and notes[last[-1]] != "off":
            reasons.append((_UNWATCHED, f"its latest rows are not judged ({notes[last[-1]]})"))
        if name in unlike:
            reasons.append(_always_unlike(model, unlike[name]))
        reasons.sort(reverse=True)
        reason = "; ".join(text for _, text in reasons if text) or "no alarm"
        rows.append((shown, reasons[0][0], reason))
    table = pd.DataFrame(rows, pd.Index(owners.names), pd.Index([ASSET, "urgency", "reason"]))
    table = table.join(events)
    return table.sort_values("urgency", ascending=False, kind="stable", ignore_index=True)


def _ongoing(model: Model, event: Mapping[Any, Any], score: float) -> tuple[float, str]:
    fault = sentences.fault_called(model, event["fault"])
    severity = (
        1 - 1 / max(score, 1)
        if fault is None or pd.isna(event["size"])
        else abs(event["size"]) / fault.high
    )
    severity = (severity + (event["trend"] == "growing")) / (severity + 2)
    confirmed = event["rows"] / (event["rows"] + _CONFIRMING_ROWS)
    parts = sentences.whole_event(model, event), sentences.forecast(model, event)
    text = "; ".join(filter(None, parts))
    return float(np.interp(confirmed * (1 + 3 * severity) / 4, [0, 1], _ALARMING)), text


def _past(model: Model, event: Mapping[Any, Any], alarm: Array) -> tuple[float, str]:
    weights = np.exp(np.linspace(-1 / _LATELY, 0, len(alarm)))
    share, end = sentences.percent(alarm.mean()), sentences.moment(event["end"])
    text = f"it alarmed in {share} of its rows, last until {end}"
    urgency = _ALARMING[0] * float(np.sqrt(np.average(alarm, weights=weights)))
    return urgency, f"{text} ({sentences.what_is_wrong(model, event)})"


def _always_unlike(model: Model, row: Mapping[str, Any]) -> tuple[float, str]:
    unit = sentences.unit_of(model.layout, row["signal"])
    amount = f"{sentences.number(abs(row['offset']), 2)} {unit}".rstrip()
    side = "higher" if row["offset"] > 0 else "lower"
    text = (
        f"it was unlike its peers already in the healthy logs: {row['signal']} is {amount} {side}, "
        f"and moves {row['gain']:.0%} as much"
    )
    return float(np.interp(-1 / row["distance"], [-1 / 3, 0], _UNLIKE)), text
