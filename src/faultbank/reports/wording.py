"""A model's findings in words and in tables of text, for the terminal and the reports alike."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from faultbank.diagnosis.model import Model
from faultbank.diagnosis.sentences import (
    duration,
    fault_size,
    number,
    percent,
    unit_of,
    unit_of_size,
)
from faultbank.estimators.alarm import MISSED
from faultbank.faults.catalogue import HEALTHY
from faultbank.logs.names import unit_in

ESTIMATORS = {
    "mlp": "MLP",
    "glr": "GLR",
    "threshold": "Threshold",
    "window_glr": "Window GLR",
    "pca": "PCA",
    "aakr": "AAKR",
    "nbm": "Boosted trees",
    "raw_classifier": "Trees on raw signals",
    "residual_classifier": "Trees on residuals",
}
_MONTHLY = "false_events_per_month"
_MOST_ASSETS = 10
_WEAK = 3.0  # times LOW, which is half of HIGH by default
_MOSTLY_RIGHT = 0.5  # of the faulty rows, of which a ramp's first cannot show
_WORTH_A_CHANGE = 0.01  # of the faulty rows


def title_of(estimator: str) -> str:
    return ESTIMATORS.get(estimator, estimator)


def with_unit(model: Model, signal: str) -> str:
    return _in(signal, unit_of(model.layout, signal))


def sized_name(model: Model, index: int) -> str:
    return _in(model.faults[index], unit_of_size(model, model.monitor.faults[index]))


def _in(name: str, unit: str) -> str:
    return name if unit in ("", unit_in(name)) else f"{name} [{unit}]"


def comparison(model: Model, intervals: bool = False) -> pd.DataFrame:
    table = model.table("comparison")

    def column(key: str, text: Callable[[Any], str] = percent) -> list[str]:
        triples = zip(table[key], table[f"{key}_low"], table[f"{key}_high"], strict=True)
        return [
            text(value) + (f"\n{text(low)} to {text(high)}" if intervals and pd.notna(low) else "")
            for value, low, high in triples
        ]

    missed = zip(table["never_detected"], table["faulty_runs"], strict=True)
    return pd.DataFrame(
        {
            "estimator": table["estimator"].map(title_of),
            "false alarms": column("false_alarm_rate"),
            **(
                {"events a month": table[_MONTHLY].map(number)}
                if _MONTHLY in table and table[_MONTHLY].notna().any()
                else {}
            ),
            **({"beside a fault": column("spill_rate")} if "spill_rate" in table else {}),
            "detected": column("detection_rate"),
            "right fault": column("right_fault_rate"),
            **({"at equal rate": equal} if (equal := _at_equal_rate(table)) else {}),
            "delay": column("delay", lambda span: duration(span, model.layout)),
            "runs missed": [f"{never} of {runs}" for never, runs in missed],
            "size error": column("size_error"),
            "slope error": column("slope_error"),
            "interval covers": column("interval_coverage"),
        }
    )


def _at_equal_rate(table: pd.DataFrame) -> list[str]:
    """Detected, and right. Earlier formats have no such figures."""
    pairs = table.filter(["detection_at_rate", "right_at_rate"]).dropna(axis=1, how="all")
    return [" / ".join(map(percent, pair)) for pair in pairs.to_numpy() if len(pair)]


def sweep(model: Model) -> pd.DataFrame:
    """A row for each setting; empty without a sweep."""
    if "sweep" not in model.findings:
        return pd.DataFrame()
    titles = {
        "false_alarm_rate": "false alarms",
        "right_fault_rate": "right fault",
        "right_at_rate": "right at equal rate",
        "size_error": "size error",
    }
    settings = ["layers", "steps", "learning_rate", "tune"]
    return pd.DataFrame(
        {key.replace("_", " "): str(value) for key, value in zip(settings, values, strict=True)}
        | {"seeds": len(own), "chosen": "yes" if own["chosen"].any() else ""}
        | {
            title: percent(own[key].mean()) + f" ± {percent(own[key].std())}" * (len(own) > 1)
            for key, title in titles.items()
        }
        for values, own in model.table("sweep").groupby(settings, sort=False)
    )


def model_fit(model: Model) -> pd.DataFrame:
    table = model.table("identification")
    shown = table.filter(["output", "order"]).astype(object).fillna("-")
    if "nonlinear" in table:
        shown["terms"] = table["nonlinear"].map({True: "nonlinear", False: "linear"}).fillna("-")
    for key, title in (
        ("one_step", "one-step"),
        ("free_run", "free-run"),
        ("cross", "from others"),
        ("kalman", "equations, one-step"),
        ("equations", "equations, free-run"),
    ):
        if key in table:
            pairs = zip(table[key], table[f"{key}_percent"], strict=True)
            shown[title] = [
                "-" if pd.isna(error) else f"{number(error)} ({number(share)}%)"
                for error, share in pairs
            ]
    return shown if len(shown.columns) > 1 else shown[:0]


def parameters(model: Model) -> pd.DataFrame:
    """Empty for a model without equations."""
    return pd.DataFrame(
        {
            "name": f"{row['kind']} of {row['name']}" if "noise" in row["kind"] else row["name"],
            "first guess": number(row["guess"]),
            "estimate": f"{row['value']:.5g}",
            "deviation": f"{row['deviation']:.2g}",
            "determined": "yes" if row["determined"] else "no",
        }
        for row in model.findings.get("parameters", ())
    )


def isolability(model: Model) -> str:
    """Empty for a model without equations."""
    if "isolability" not in model.findings:
        return ""
    return (
        "\n".join(lookalikes(model)) or "By the equations, no parameter fault looks like another."
    )


def lookalikes(model: Model) -> list[str]:
    lines = []
    for row in model.findings.get("isolability", ()):
        fault, other, state = row["fault"], row["looks_like"], row["separated_by"]
        trouble = (
            f"These sensors do not show '{fault}'."
            if other == HEALTHY
            else f"These sensors cannot tell '{fault}' from '{other}', once it has settled."
        )
        cure = f"Measuring the state {state} would." if state else "No state's measurement would."
        lines.append(f"{trouble} {cure}")
    return lines


def observers(model: Model) -> pd.DataFrame:
    """x where theory has an observer respond. Empty for any other bank than a finite-memory one."""
    rows: dict[str, dict[str, str]] = {}
    for found in model.findings.get("observers", ()):
        cell = f"{'x' if found['expected'] else '.'} {percent(found['responds']):>6}"
        rows.setdefault(found["observer"], {"observer": found["observer"]})[found["signal"]] = cell
    return pd.DataFrame(rows.values())


def sensors(model: Model) -> pd.DataFrame:
    """Empty where no bias or gain was taught, and for a model of format 1."""
    if not any(fault.is_shift for fault in model.monitor.faults):
        return pd.DataFrame()
    titles = {
        "error": "model error",
        "smallest_step": "sudden bias",
        "smallest_standing": "standing bias",
    }
    return pd.DataFrame(
        {"signal": with_unit(model, row["signal"])}
        | {title: number(row[key]) for key, title in titles.items()}
        | ({"limited by": row["limited_by"] or "-"} if "limited_by" in row else {})
        | ({"found": "by trial" if row["tried"] else "by likeness"} if "tried" in row else {})
        for row in model.findings.get("sensors", ())
    )


def smallest(model: Model, estimators: tuple[str, ...] = ()) -> pd.DataFrame:
    """A row for each fault; "-" where not even the largest size tried is caught."""
    rows: dict[str, dict[str, str]] = {}
    for found in model.findings["limits"]:
        if found["estimator"] in estimators or not estimators:
            title = f"{title_of(found['estimator'])} in {duration(found['delay'], model.layout)}"
            size = fault_size(model, found["fault"], found["smallest"])
            rows.setdefault(found["fault"], {"fault": found["fault"]})[title] = size
    return pd.DataFrame(rows.values())


def differences(table: pd.DataFrame) -> pd.DataFrame:
    sizes = table[["offset", "error", "error_before"]].map(number)
    shares = table[["blamed", "beyond_range"]].map(percent)
    return table[["signal"]].join(sizes).join(shares).rename(columns=lambda n: n.replace("_", " "))


def assets(model: Model) -> pd.DataFrame:
    """Those that are the most unlike their peers. Empty for a single plant."""
    return pd.DataFrame(
        {
            "asset": row["asset"],
            "unlike its peers": "yes" if row["unlike"] else "no",
            "deviations": number(row["distance"], 2),
            "most in": with_unit(model, row["signal"]),
            "offset": number(row["offset"]),
            "gain": f"{row['gain']:.0%}",
            "noise": f"{row['noise']:.0%}",
            "rows": f"{row['rows']:,}",
        }
        for row in model.findings.get("assets", ())[:_MOST_ASSETS]
    )


def update(model: Model) -> pd.DataFrame:
    """Empty for a model that is no update of another."""
    return pd.DataFrame(
        row | {"rows": f"{row['rows']:,}", "old": percent(row["old"]), "new": percent(row["new"])}
        for row in model.findings.get("update", ())
    )


def confusions(model: Model) -> str:
    found = [
        f"{row['fault']} is taken for {row['taken_for']} in {percent(row['share'])} of its alarms."
        for row in model.findings["confusions"]
    ]
    return "\n".join(["The MLP confuses:", *found]) if found else "The MLP confuses no faults."


def trust(model: Model) -> tuple[bool, str]:
    """Whether its own test speaks for it, and why."""
    own = model.table("comparison").set_index("estimator").loc[model.estimator]
    doubts = [
        "it raises more false alarms than were asked for"
        if own["false_alarm_rate"] > MISSED * model.false_alarm_rate
        else "",
        "it misses or misnames many faults" if not own["right_fault_rate"] >= _MOSTLY_RIGHT else "",
        "some sensors show only large faults" if weak_sensors(model) else "",
    ]
    if any(doubts):
        return False, f"Use it with care: {', and '.join(filter(None, doubts))}."
    return True, "Its own test speaks for it, within the range of its healthy logs."


def weak_sensors(model: Model) -> list[str]:
    """Those on which the model's error hides biases far above LOW."""
    shifts = {model.layout.signals[f.signal or 0]: f for f in model.monitor.faults if f.is_shift}
    weak = []
    for row in model.findings.get("sensors", ()):
        if (fault := shifts.get(name := row["signal"])) is None:
            continue
        if (least := row["smallest_standing"]) is None:
            weak.append(f"{name} (no standing bias that was tried is named)")
        elif row.get("limited_by") != "LOW" and (fault.kind == "gain" or least > _WEAK * fault.low):
            amount = f"{number(least, 2)} {unit_of(model.layout, name)}".rstrip()
            weak.append(f"{name} (a standing bias is named from {amount})")
    return weak


def recommendation(model: Model) -> tuple[str | None, list[str]]:
    """An estimator that the test shows to be better than the default, and who wins what."""
    table = model.table("comparison").set_index("estimator").drop(columns="model").astype(float)
    own, default = table.loc[list(model.monitor.estimators)], table.loc[model.estimator]
    ahead = table.index[table["lead_low"] > _WORTH_A_CHANGE]
    calmer = own.index[own["false_alarm_rate_high"] < default["false_alarm_rate_low"]]
    finer = own.index[own["size_error_high"] < default["size_error_low"]]
    losses = []
    for rivals, key, words in (
        (ahead, "right_at_rate", "is right more often at an equal rate of false alarms"),
        (calmer, "false_alarm_rate", "raises fewer false alarms"),
        (finer, "size_error", "sizes faults more exactly"),
    ):
        if len(rivals):
            best = (table.loc[rivals, key] - default[key]).abs().idxmax()
            figures = f"{percent(table.loc[best, key])} against {percent(default[key])}"
            losses.append(f"{title_of(best)} {words}: {figures}.")
    # A rate that is equal in the test is of no use unless the estimator's own limit keeps to it.
    kept = own["false_alarm_rate"] <= max(
        MISSED * model.false_alarm_rate, default["false_alarm_rate"]
    )
    better = own[
        own.index.isin(ahead) & kept & (own["right_fault_rate"] > default["right_fault_rate"])
    ]
    return (str(better["right_at_rate"].idxmax()) if len(better) else None), losses
