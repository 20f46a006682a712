"""Numbers, durations and events in the words that a person would use."""

import math
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from faultbank.diagnosis.events import first_fault
from faultbank.diagnosis.model import Model
from faultbank.faults.catalogue import UNKNOWN, Fault
from faultbank.logs.log import Layout
from faultbank.logs.treating import seconds_per_unit

_MONTH = 30.44 * 86_400  # seconds
_SPANS = {"day": 86_400.0, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_SIGNS = {"degC": "°C", "degF": "°F"}
_NOTES = {
    "high": "is high",
    "low": "is low",
    "unsteady": "is unsteady",
    "wild": "reads wildly",
    "copied": "reads what another signal does",
    "frozen": "is frozen",
    "railed": "stands at an end of its range",
    "dead": "gives no reading",
    "moved": "has moved, as it never did",
}


def percent(share: Any) -> str:
    if pd.isna(share):
        return "-"
    return f"{100 * share:.1f}%" if share >= 0.01 or not share else f"{100 * share:.2g}%"


def number(value: Any, digits: int = 3) -> str:
    if pd.isna(value):
        return "-"
    return f"{value:.{digits}g}" if abs(value) < 10**digits - 0.5 else f"{value:,.0f}"


def moment(time: Any) -> str:
    return f"{time:.10g}" if isinstance(time, float) else re.sub(r"(:\d\d)\.0+\b", r"\1", str(time))


def month_in(layout: Layout) -> float:
    """In the logs' unit of time; NaN where that is not known."""
    return _MONTH / (seconds_per_unit(layout.time, layout.conventions) or math.nan)


def duration(span: Any, layout: Layout) -> str:
    """Of a span in the logs' unit of time."""
    if pd.isna(span):
        return "-"
    length, unit = time_unit(layout, span)
    return _counted(span / length, unit)


def clock_time(seconds: float) -> str:
    length, unit = _unit_for(seconds)
    return _counted(seconds / length, unit)


def time_unit(layout: Layout, span: float) -> tuple[float, str]:
    """The one that suits a span: its length in the logs' unit of time, and its name."""
    if (seconds := seconds_per_unit(layout.time, layout.conventions)) is None:
        return 1.0, "time units" if layout.time else "rows"
    length, unit = _unit_for(span * seconds)
    return length / seconds, unit


def _unit_for(seconds: float) -> tuple[float, str]:
    name = next((own for own, span in _SPANS.items() if abs(seconds) >= 2 * span), "second")
    return _SPANS[name], f"{name}s"


def _counted(count: float, unit: str) -> str:
    text = number(count, 2)
    return f"{text} {unit.removesuffix('s') if text == '1' else unit}"


def fault_size(model: Model, name: str, size: Any, digits: int = 3) -> str:
    """A gain as a percentage, and anything else in its own units."""
    if (fault := fault_called(model, name)) is None or pd.isna(size):
        return number(size, digits)
    if fault.kind == "gain":
        return f"{number(100 * size, digits)}%"
    return f"{number(size, digits)} {unit_of_size(model, fault)}".rstrip()


def unit_of_size(model: Model, fault: Fault) -> str:
    if fault.kind not in ("bias", "noise") or fault.signal is None:
        return ""
    return unit_of(model.layout, model.layout.signals[fault.signal])


def unit_of(layout: Layout, signal: str) -> str:
    return _SIGNS.get(unit := layout.unit(signal), unit)


def fault_called(model: Model, verdict: str) -> Fault | None:
    """The one that a verdict sizes, which is the first of a pair."""
    return first_fault(model.monitor.faults, verdict)


def what_is_wrong(model: Model, event: Mapping[Any, Any]) -> str:
    """As in "temperature reads 2.7 °C too high, and rising"."""
    name, size = str(event["fault"]), event["size"]
    if name == UNKNOWN:
        return _unknown(model, event)
    fault, amount = fault_called(model, name), fault_size(model, name, size and abs(size), 2)
    text = name if pd.isna(size) else f"{name}, of size {fault_size(model, name, size, 2)}"
    worse = "growing"
    if fault is not None and fault.is_shift and fault.signal is not None and pd.notna(size):
        side, worse = ("high", "rising") if size > 0 else ("low", "falling")
        text = f"{model.layout.signals[fault.signal]} reads {amount} too {side}"
        text += f", beside a fault of {name[len(fault.name) + 1 :]}" * (name != fault.name)
    trend = {"growing": worse, "shrinking": "easing"}.get(event["trend"])
    return f"{text}, and {trend}" if trend and event["ongoing"] else text


def whole_event(model: Model, event: Mapping[Any, Any]) -> str:
    """What is wrong, where, and since when."""
    since = moment(event["start"] if pd.isna(event["onset"]) else event["onset"])
    text = what_is_wrong(model, event)
    text += f", at position {event['position']:g}" if "position" in event else ""
    if not model.layout.time and since.isdigit():
        since = f"row {since}"
    if event["ongoing"]:
        return f"{text}, since {since}"
    return f"{text}, from {since} to {moment(event['end'])}"


def forecast(model: Model, event: Mapping[Any, Any]) -> str:
    """Empty unless it grows."""
    if pd.isna(event.get("high_at")) or (fault := fault_called(model, event["fault"])) is None:
        return ""
    high = fault_size(model, fault.name, fault.high, 2)
    when = moment(event["high_at"])
    return f"at this pace it will be {high}, the largest size taught, at about {when}"


def _unknown(model: Model, event: Mapping[Any, Any]) -> str:
    note = f"+{event['note']}+"
    seen = [
        f"{signal} {text}"
        for signal in model.layout.suspects
        for word, text in _NOTES.items()
        if f"+{word}:{signal}+" in note
    ]
    if seen:
        return " and ".join(filter(None, [", ".join(seen[:-1]), seen[-1]]))
    signals = event["signals"] if isinstance(event["signals"], str) else ""
    return "something unknown is off" + f" in {signals.replace('+', ', ')}" * bool(signals)
