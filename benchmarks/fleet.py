"""Every method on the fleet of public plants, as the tables in docs/results.md.

    python -m benchmarks.fleet [PLANT ...]

A plant is a folder with plant.json, which holds the arguments of `faultbank.fit`, and with
healthy-*.parquet to fit on and later-*.parquet to score on.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks import public_data as data
from benchmarks.contest import TITLES, Contest, markdown
from faultbank.diagnosis.sentences import percent

PLANTS = (
    "air_handler battery_cell car cascaded_tanks dryer gas_turbine glass_furnace heater_board "
    "micro_turbine solar_heating sulfur_recovery wind_turbine winding "
    "debutanizer gas_turbine_2015 office_room transformer"
).split()
BIAS = 1.5  # healthy standard deviations
SETTLING = 30  # rows after a step, and after its end, that are not scored
FIGURES = {
    "false": "false alarms",
    "right": "right sensor",
    "wrong": "wrong sensor",
    "stale": "alarms after clearing",
    "size": "size error",
    "covered": "interval covers",
}


def courses(rows: int) -> Iterator[tuple[str, np.ndarray, slice]]:
    """Each shape's name, its share of the bias in each row, and the rows that are scored."""
    quarter, row = rows // 4, np.arange(rows)
    yield "step", (quarter <= row) & (row < 3 * quarter), slice(quarter + SETTLING, 3 * quarter)
    yield "ramp", np.interp(row, [quarter, 2 * quarter], [0, 1]), slice(2 * quarter, None)
    yield "standing", np.ones(rows), slice(quarter, None)


def figures(contest: Contest, method: str, later: list[pd.DataFrame], sizes: pd.Series) -> dict:
    untouched, cleared, faulty = [], [], []
    for log in later:
        quiet = contest.diagnose(log, method)["alarm"].to_numpy() == 0
        untouched.append(~quiet)
        for sensor, size in [*sizes.items(), *(-sizes).items()]:
            for shape, course, scored in courses(len(log)):
                said = contest.diagnose(log.assign(**{sensor: log[sensor] + size * course}), method)
                kept = said[scored][log[sensor].notna().to_numpy()[scored]]
                kept = kept[["fault", "size", "size_low", "size_high"]]
                faulty.append(kept.assign(sensor=sensor, bias=size, shape=shape))
                if shape == "step":
                    after = slice(scored.stop + SETTLING, None)
                    cleared.append(said["alarm"].to_numpy()[after][quiet[after]])
    rows = pd.concat(faulty, ignore_index=True)
    hit = rows["fault"] == rows["sensor"]
    named, bounded = rows[hit], rows[hit].dropna(subset="size_low")
    return {
        "false": np.hstack(untouched).mean(),
        "right": hit.groupby(rows["shape"]).mean().mean(),
        "wrong": (~hit & rows["fault"].isin(sizes.index)).mean(),
        "stale": pd.Series(np.hstack(cleared), dtype=float).mean(),
        "size": (named["size"] / named["bias"] - 1).abs().median(),
        "covered": bounded["bias"].between(bounded["size_low"], bounded["size_high"]).mean(),
    }


def score(plant: str) -> Iterator[dict]:
    healthy, later = data.fleet(plant, "healthy"), data.fleet(plant, "later")
    roles = data.arguments(plant)
    fault = {"kind": roles.pop("fault_kind"), "size": roles.pop("fault_size")}
    contest, sizes = (
        Contest.fit(healthy, roles, fault),
        BIAS * pd.concat(healthy)[roles["outputs"]].std(),
    )
    for method in TITLES:
        yield {"plant": plant, "method": method, **figures(contest, method, later, sizes)}


def tables(found: pd.DataFrame) -> str:
    methods = [
        [
            TITLES[method],
            *map(percent, own[list(FIGURES)].mean()),
            percent(own["false"].max()),
            percent(own["right"].min()),
        ]
        for method, own in found.groupby("method", sort=False)
    ]
    plants = [
        [row["plant"], *map(percent, row[list(FIGURES)])]
        for _, row in found.query("method == 'mlp'").iterrows()
    ]
    worst = ["most false alarms", "least right"]
    by_method = markdown(methods, ["mean over plants", *FIGURES.values(), *worst])
    return by_method + "\n\n" + markdown(plants, ["MLP", *FIGURES.values()])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = sys.argv[1:] or PLANTS
    print(tables(pd.DataFrame(row for name in names for row in score(name))))
