"""One model for many like assets on four public fleets, as the table in docs/fleets.md.

python -m benchmarks.assets [FLEET ...]
"""

import json
import sys
import warnings

import numpy as np
import pandas as pd

import faultbank
from benchmarks import public_data as data
from benchmarks.contest import markdown
from faultbank.diagnosis.sentences import number, percent

FLEETS = "turbofans", "solar_inverters", "wind_turbines", "heat_substations"
BIAS, SETTLING, FIRST_ROWS = 1.5, 10, 48  # an asset's own deviations; rows; rows
TITLES = "false alarms", "false events", "detected", "warned", "step named"


def stretches(marks: pd.Series, later: pd.DataFrame) -> pd.Series:
    """Numbers each asset's runs of equal marks."""
    return (marks.ne(marks.groupby(later["asset"]).shift())).cumsum()


def labelled(model: faultbank.Model, later: pd.DataFrame, assets: list[str]) -> list[str]:
    """Assets that were always weak are the assets table's to find, and count for nothing here."""
    alarm = model.diagnose(later.drop(columns="fault"))["alarm"] == 1
    truth = later["fault"].where(later["asset"].isin(assets)).replace("low_output", None).fillna("")
    sound, faulty = truth == "healthy", ~truth.isin(["healthy", ""])
    false_events = sound[alarm].groupby(stretches(alarm, later)).all().sum() / len(assets)
    warned = alarm[faulty].groupby(stretches(truth, later)).any()
    shares = percent(alarm[sound].mean()), percent(alarm[faulty].mean())
    return [shares[0], number(false_events, 2), shares[1], f"{warned.sum()} of {len(warned)}"]


def named(
    model: faultbank.Model, healthy: pd.DataFrame, later: pd.DataFrame, assets: list[str]
) -> str:
    """A step on these assets at once, from the middle of their healthy rows."""
    sound, owner = later["fault"] == "healthy", later["asset"]
    age = later.groupby("asset").cumcount() - sound.groupby(owner).transform("sum") // 2
    stepped, shares = owner.isin(assets) & (age >= 0), []
    for output in model.layout.outputs:
        step = BIAS * owner.map(healthy.groupby("asset")[output].std()) * stepped
        for sign in (1, -1):
            log = later.drop(columns="fault").assign(**{output: later[output] + sign * step})
            right = model.diagnose(log)["fault"] == output
            shares.append(right[(step != 0) & sound & (age >= SETTLING)].mean())
    return percent(np.nanmean(shares))


def score(fleet: str) -> list[str]:
    folder = data.ASSETS / fleet
    roles = {"asset": "asset", "inputs": json.loads((folder / "fleet.json").read_text())["inputs"]}
    healthy, later = (pd.read_parquet(folder / f"{part}.parquet") for part in ("healthy", "later"))
    assets, model = sorted(set(healthy["asset"])), faultbank.fit(healthy, **roles)
    figures = [*labelled(model, later, assets), named(model, healthy, later, assets[::3])]
    is_new = healthy["asset"].isin(new := assets[1::5])
    model = faultbank.fit(healthy[~is_new], **roles)
    model = faultbank.update(model, healthy[is_new].groupby("asset").tail(FIRST_ROWS))
    return [
        f"`{fleet}`",
        *figures,
        labelled(model, later, new)[0],
        named(model, healthy, later, new),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["fleet", *TITLES, "new: false alarms", "new: step named"]
    print(markdown([*map(score, sys.argv[1:] or FLEETS)], header))
