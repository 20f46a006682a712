"""From a study's fault settings to the catalogue of faults, and the drift that is tolerated."""

from collections.abc import Mapping, Sequence

import numpy as np

from faultbank.core.errors import InputError, listing, suggestion
from faultbank.core.numerics import Array
from faultbank.faults.catalogue import HEALTHY, UNKNOWN, Fault
from faultbank.logs.log import Layout
from faultbank.studies.study import FaultSettings

_DEFAULT_SIZES = {
    "bias": (0.5, 3.0),
    "gain": (0.03, 0.25),
    "noise": (0.2, 1.0),
    "stuck": (1.0, 1.0),
}
_SIGNS = {"both": (1, -1), "positive": (1,), "negative": (-1,)}
_MOST_FAULTS = 600


def catalogue(
    settings: Sequence[FaultSettings],
    layout: Layout,
    scale: Array,
    plant_faults: Sequence[str] = (),
    carriers: Mapping[str, tuple[str, str]] | None = None,
    healthy_values: Mapping[str, float] | None = None,
) -> list[Fault]:
    """A sensor's first bias or gain fault is named after it, and any other `signal:kind`.

    `carriers` gives a plant fault's regressor: "level" or "rate", and of which signal.
    `healthy_values` has, for each parameter fault, that of what it changes.
    """
    faults: list[Fault] = []
    for setting in settings:
        signs = _SIGNS[setting.sign or ("both" if setting.kind in ("bias", "gain") else "positive")]
        shapes = ("step",) if setting.kind == "stuck" else setting.shapes
        extent = setting.extent if layout.positions else (1, 1)
        first = min(setting.first_position, layout.width - 1)
        low, high = setting.size or _DEFAULT_SIZES[setting.kind]
        how = signs, shapes, extent, setting.kind != "stuck", first
        if setting.kind == "parameter":
            name = str(setting.name or setting.parameter)
            # A share of a value may go either way, unless that would turn the value round.
            either_way = (healthy_values or {})[name] != 0 and high < 1
            signs = _SIGNS[setting.sign or ("both" if either_way else "positive")]
            faults.append(Fault(name, "plant", low, high, signs=signs, shapes=shapes))
            continue
        if setting.kind == "plant":
            name = str(setting.name)
            if name not in plant_faults:
                raise InputError(
                    f"faults: the plant has no fault '{name}'.{suggestion(name, plant_faults)} "
                    f"It has: {listing(plant_faults) or 'none'}."
                )
            # A filter that estimates the fault already allows for what it scales with.
            regressors = {} if setting.parameter else carriers or {}
            regressor, signal = regressors.get(name, ("constant", ""))
            index = layout.signals.index(signal) if signal else None
            faults.append(Fault(name, "plant", low, high, index, regressor, *how))
            continue
        for signal in setting.signals or layout.outputs:
            index = _signal_index(signal, layout)
            name = layout.signals[index]
            if setting.kind in ("stuck", "noise") or any(f.name == name for f in faults):
                name = f"{name}:{setting.kind}"
            relative = setting.kind in ("bias", "noise") and setting.unit == "sigma"
            unit = float(scale[index]) if relative else 1.0
            least, most = (1.0, 1.0) if setting.kind == "stuck" else (low * unit, high * unit)
            regressor = "level" if setting.kind == "gain" else "constant"
            name = setting.name or name
            faults.append(Fault(name, setting.kind, least, most, index, regressor, *how))
    return faults


def check_names(faults: Sequence[Fault]) -> None:
    names = [fault.name for fault in faults]
    if not 1 <= len(names) <= _MOST_FAULTS:
        raise InputError(f"A study teaches 1 to {_MOST_FAULTS} faults, and this has {len(names)}.")
    for name in names:
        if name in (HEALTHY, UNKNOWN):
            raise InputError(
                f"A fault cannot be called '{name}': verdicts use that word. Rename it."
            )
        if names.count(name) > 1:
            raise InputError(f"Two faults are called '{name}'. Rename one, or list it only once.")


def tolerated_drift(faults: Sequence[Fault], scale: Array, share: float) -> tuple[Array, Array]:
    """Offset and gain per signal: `share` of the smallest fault that is worth an alarm.

    A signal that has no fault of its own gets the tolerance that is usual among the others.
    """
    offset, gain = np.zeros((2, len(scale)))
    for fault in reversed(faults):
        if fault.is_shift:
            offset[fault.signal] = fault.low / scale[fault.signal] * (fault.kind == "bias")
            gain[fault.signal] = fault.low * (fault.kind == "gain")
    taught = (offset + gain) > 0
    if taught.any():
        offset[~taught], gain[~taught] = np.median(offset[taught]), np.median(gain[taught])
    return share * offset * scale, share * gain


def _signal_index(signal: str, layout: Layout) -> int:
    for fold in (str, str.casefold):
        names = [fold(name) for name in layout.signals]
        if fold(signal) in names:
            return names.index(fold(signal))
    raise InputError(
        f"A fault is asked for on '{signal}', which is not among the model's signals."
        f"{suggestion(signal, layout.signals)} They are: {listing(layout.signals, 30)}."
    )
