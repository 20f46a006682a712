"""What fitting found out about a study's equations."""

import numpy as np
import pandas as pd

from faultbank.core.errors import listing, warn
from faultbank.datasets.physics import Physics
from faultbank.identify.grey_box import GreyBox

# Equations are poor if they err by so many times the identified model, and this much of the spread.
_WORSE, _POOR_PERCENT = 2, 50


def parameter_table(physics: Physics, box: GreyBox) -> pd.DataFrame:
    """Each parameter, then each noise level as a standard deviation per row."""
    formulas, kalman = physics.formulas, box.kalman
    names = [list(formulas.quantities)[index] for index in box.free]
    kinds = ["offset" if name in physics.offsets else "parameter" for name in names]
    estimates = zip(
        names, kinds, box.guesses, box.values, box.deviations, box.determined, strict=True
    )
    per_row = 1.0 if formulas.discrete else physics.sampling.step
    levels = np.sqrt(
        np.r_[kalman.process_variance * per_row, kalman.sensor_variance, kalman.proportional]
    )
    sources = [(name, "process noise") for name in formulas.states]
    sources += [(name, "sensor noise") for name in formulas.outputs]
    sources += [(name, "relative noise") for name in formulas.outputs]
    noises = [
        (*source, np.nan, level, level * share, share < 1)
        for source, level, share in zip(sources, levels, box.noise_deviations, strict=True)
        if level
    ]
    columns = ["name", "kind", "guess", "value", "deviation", "determined"]
    return pd.DataFrame([*estimates, *noises], columns=columns)


def warn_of_weak_equations(parameters: pd.DataFrame, identification: pd.DataFrame) -> None:
    own = parameters[parameters["kind"] == "parameter"]
    if len(loose := own.loc[~own["determined"], "name"]):
        warn(
            f"The healthy logs cannot determine {listing(loose)}: other values fit as well, "
            "perhaps in combination. Move what you know to the constants, or give logs in which "
            "the plant moves more."
        )
    turned = own["determined"] & (own["guess"] * own["value"] < 0)
    if turned.any():
        warn(
            f"{listing(own.loc[turned, 'name'])} came out with the opposite sign to the first "
            "guess. Check the signs in the equations."
        )
    key = "equations" if "equations" in identification else "kalman"
    rival = "free_run" if key == "equations" else "one_step"
    # Equations that explain an input take it for noise, and cannot run free.
    if rival in identification and identification[rival].notna().all():
        poor = identification[key] > _WORSE * identification[rival]
        poor &= identification[f"{key}_percent"] > _POOR_PERCENT
        if poor.any():
            warn(
                f"The equations explain little of {listing(identification.loc[poor, 'output'])}, "
                "far less than the identified model. Check their signs, their units of time and "
                "the first guesses."
            )
