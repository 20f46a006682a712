"""What `update` and `--expected` reach on public plants, as the tables in docs/results.md.

python -m benchmarks.updates [CASE ...]
"""

import itertools
import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import faultbank
from benchmarks import public_data as data
from benchmarks.contest import markdown
from benchmarks.fleet import BIAS, PLANTS, courses
from faultbank.diagnosis.sentences import percent

MONTH = 730  # hourly rows
Row = tuple[str, str, str]  # the figure, for the model that is never updated, and for the updated


def fitted(plant: str) -> tuple[faultbank.Model, pd.Series]:
    """The model, and the size of the faults to inject."""
    healthy, arguments = data.fleet(plant, "healthy"), data.arguments(plant)
    return faultbank.fit(healthy, **arguments), BIAS * pd.concat(healthy)[
        arguments["outputs"]
    ].std()


def scored(model: faultbank.Model, logs: list[pd.DataFrame], sizes: pd.Series) -> np.ndarray:
    """Alarms on the logs as they are, and the right sensor for steps over their middle half."""
    named = []
    for log, (sensor, size) in itertools.product(logs, [*sizes.items(), *(-sizes).items()]):
        _, course, rows = next(courses(len(log)))
        said = model.diagnose(log.assign(**{sensor: log[sensor] + size * course}))
        named.append((said["fault"] == sensor)[rows][log[sensor].notna()[rows]])
    alarms = pd.concat(model.diagnose(log)["alarm"] for log in logs)
    return np.array([alarms.mean(), pd.concat(named).mean()])


def rows_of(old: np.ndarray, new: np.ndarray) -> Iterator[Row]:
    for figure, *shares in zip(("alarms", "right sensor"), old, new, strict=True):
        yield figure, *map(percent, shares)


def air_quality() -> Iterator[Row]:
    """Each month is scored by a model that was updated on every month before it."""
    (first, sizes), [later] = fitted("air_quality"), data.fleet("air_quality", "later")
    months = [later[start : start + MONTH] for start in range(0, len(later) - MONTH + 1, MONTH)]
    models = list(itertools.accumulate(months[:-1], faultbank.update, initial=first))
    updated = [scored(model, [month], sizes) for model, month in zip(models, months, strict=True)]
    yield from rows_of(scored(first, months[1:], sizes), np.mean(updated[1:], axis=0))


def halves(plant: str) -> Iterator[Row]:
    """The later logs are laid end to end, and cut in the middle."""
    (model, sizes), later = fitted(plant), data.fleet(plant, "later")
    ahead = sum(map(len, later)) // 2 - np.cumsum([0, *map(len, later[:-1])])
    first = [log[:rows] for log, rows in zip(later, ahead, strict=True) if rows > 0]
    second = [
        log[max(rows, 0) :] for log, rows in zip(later, ahead, strict=True) if rows < len(log)
    ]
    started = time.perf_counter()
    updated = faultbank.update(model, first)
    between = time.perf_counter()
    faultbank.fit(data.fleet(plant, "healthy") + first, **data.arguments(plant))
    ratio = (between - started) / (time.perf_counter() - between)
    yield from rows_of(scored(model, second, sizes), scored(updated, second, sizes))
    yield "time, against a fit on the same rows", "", f"{ratio:.2f} x"


def engine() -> Iterator[Row]:
    """Every fifth minute of the healthy log is held out of both models."""
    healthy, leak = data.engine("NF"), data.engine("f_iml_6mm")
    held_out, half = healthy["time"] // 60 % 5 == 2, len(leak) // 2
    model = faultbank.fit(healthy[~held_out], **data.ENGINE, fault_kind="gain")
    events = faultbank.events(model.diagnose(leak[:half])).replace({"fault": {"unknown": "leak"}})
    models = model, faultbank.update(model, reviewed=events, log=leak[:half])
    for figure, log, rows, verdict in (
        ("the leak is named", leak[half:], slice(None), "leak"),
        ("held-out healthy rows are quiet", healthy, held_out, "healthy"),
        ("`f_pic_110` is named", data.engine("f_pic_110"), slice(None), "Intercooler_pressure"),
        ("`f_waf_110` is named", data.engine("f_waf_110"), slice(None), "air_mass_flow"),
    ):
        shares = ((own.diagnose(log)["fault"][rows] == verdict).mean() for own in models)
        yield figure, *map(percent, shares)


def virtual_sensor(plant: str) -> dict[str, float]:
    """On steps, the error of `expected`; on ramps that end at half of HIGH, the forecast."""
    (model, sizes), errors, named, forecasts = fitted(plant), [], [], []
    highs = {fault.name: fault.high for fault in model.monitor.faults}
    for log, (sensor, size) in itertools.product(
        data.fleet(plant, "later"), [*sizes.items(), *(-sizes).items()]
    ):
        (_, step, rows), (_, ramp, rest), _ = courses(len(log))
        said = model.diagnose(log.assign(**{sensor: log[sensor] + size * step}), expected=True)
        errors.append(((said[f"expected.{sensor}"] - log[sensor]) / size)[rows].dropna())
        named.append((said["fault"] == sensor)[rows])
        said = model.diagnose(log.assign(**{sensor: log[sensor] + size * ramp})[: rest.start])
        if said["fault"].iloc[-1] == sensor:
            forecasts.append(
                _forecast(model, said, (rest.start // 2) * (highs[sensor] / abs(size) - 1))
            )
    error, forecasts = (
        pd.concat(errors),
        pd.DataFrame(forecasts, columns=["off", "covers"], dtype=float),
    )
    return {
        "named": pd.concat(named).mean(),
        "error": float(np.sqrt((error**2).mean())),
        "given": forecasts["off"].count() / (2 * len(sizes) * len(data.fleet(plant, "later"))),
        "off": forecasts["off"].median(),
        "covers": forecasts["covers"].mean(),
    }


def _forecast(model: faultbank.Model, said: pd.DataFrame, rows: float) -> tuple:
    """The relative error of the time that is left, and whether the interval holds that."""
    step = model.monitor.sampling.step
    event = faultbank.events(said.assign(time=np.arange(len(said)) * step), model).iloc[-1]
    left = event[["high_at", "high_at_earliest", "high_at_latest"]].astype(float) / step - len(said)
    if np.isnan(left.iloc[0]):
        return np.nan, np.nan
    return abs(left.iloc[0] / rows - 1), left.iloc[1] <= rows and not rows > left.iloc[2]


CASES = {
    "air_quality": air_quality,
    **{
        plant: (lambda plant=plant: halves(plant))
        for plant in ("car", "solar_heating", "micro_turbine")
    },
    "engine": engine,
}


def main(names: list[str]) -> None:
    print(markdown([], ["case", "figure", "never updated", "updated"]))
    for name in [name for name in names or CASES if name in CASES]:
        for index, row in enumerate(CASES[name]()):
            print("| " + " | ".join(["" if index else name, *row]) + " |", flush=True)
    if not names or "expected" in names:
        found = pd.DataFrame({plant: virtual_sensor(plant) for plant in PLANTS}).T
        found.loc["mean"] = found.mean()
        header = ["plant", "named", "error of `expected`", "forecast given", "its error", "covers"]
        print("", markdown([*found.map(percent).reset_index().to_numpy()], header), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
