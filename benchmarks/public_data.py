"""The public records that tests and benchmarks use. docs/results.md says where they come from."""

import json
import os
from pathlib import Path

import pandas as pd

import faultbank

ROOT = Path(os.environ.get("FAULTBANK_DATA", Path(__file__).parents[2] / "shared" / "data"))
FLEET = Path(os.environ.get("FAULTBANK_FLEET", ROOT.parent / "fleet"))
ASSETS = Path(os.environ.get("FAULTBANK_ASSETS", ROOT.parent / "assets"))

ENGINE = {
    "time": "time",
    "inputs": ["engine_speed", "throttle_position", "wastegate_position", "injected_fuel_mass"],
    "outputs": [
        "Intercooler_pressure",
        "intake_manifold_pressure",
        "air_mass_flow",
        "intercooler_temperature",
    ],
}
GAS_TURBINE = {"inputs": ["AT", "AP", "AH", "TEY"], "outputs": ["GTEP", "TIT", "TAT", "CDP"]}
_DAISY_COLUMNS = {  # first input, first output, last output
    "winding": (1, 6, 7),
    "steamgen": (2, 6, 9),
}


def engine(name: str) -> pd.DataFrame:
    return faultbank.read_log(ROOT / "liu_ice" / f"wltp_{name}.csv")


def daisy(name: str) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    first, middle, last = _DAISY_COLUMNS[name]
    roles = {"inputs": range(first, middle), "outputs": range(middle, last + 1)}
    frame = faultbank.read_log(ROOT / "daisy" / f"{name}.dat")
    return frame, {role: [str(column) for column in columns] for role, columns in roles.items()}


def gas_turbine(year: int) -> pd.DataFrame:
    names = ("AT", "AP", "AH", "AFDP", "GTEP", "TIT", "TAT", "TEY", "CDP", "CO", "NOX")
    return faultbank.read_log(ROOT / "gas_turbine" / f"gt_{year}.csv", names=names)


def tennessee(name: str) -> pd.DataFrame:
    return faultbank.read_log(ROOT / "tennessee_eastman" / f"{name}.dat", transposed=name == "d00")


def fleet(plant: str, part: str) -> list[pd.DataFrame]:
    """A plant's healthy, labelled or later logs."""
    return [pd.read_parquet(path) for path in sorted((FLEET / plant).glob(f"{part}-*.parquet"))]


def arguments(plant: str) -> dict:
    """Of `faultbank.fit`."""
    return json.loads((FLEET / plant / "plant.json").read_text())["fit"]


def rod(name: str) -> pd.DataFrame:
    return faultbank.read_log(ROOT / "rod" / f"{name}.csv")
