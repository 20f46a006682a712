"""What an update of a fleet does first: its healthy rows refine each asset's offsets and gains."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from faultbank.datasets.merging import Part
from faultbank.diagnosis.fleet import Fleet
from faultbank.diagnosis.model import Model
from faultbank.evaluation.unlike_assets import asset_table
from faultbank.faults.catalogue import HEALTHY
from faultbank.workflows.assessment import records_of


def with_own_numbers(
    model: Model, parts: Sequence[Part], afresh: set[str]
) -> tuple[Model, list[Part]]:
    """The model, and the parts as those of its typical asset. Those `afresh` forget their past."""
    assert model.fleet is not None
    fleet, parts = model.fleet, [part for part in parts if len(part.log)]
    if not parts:
        return model, []
    sound = [(part.asset, part.log[rows]) for part in parts if (rows := _healthy_rows(part)).any()]
    for forgets in (False, True):
        if own := [pair for pair in sound if (pair[0] in afresh) == forgets]:
            fleet = fleet.learning([name for name, _ in own], [log for _, log in own], forgets)
    healthy = np.array([_healthy_rows(part).all() for part in parts])
    typical = fleet.typical_logs(
        [part.asset for part in parts], [part.log for part in parts], healthy
    )
    findings = dict(model.findings) | {"assets": records_of(asset_table(fleet, model.layout))}
    parts = [
        part._replace(log=log, marks=part.marks.rows(kept))
        for part, (log, kept) in zip(parts, typical, strict=True)
    ]
    return replace(model, fleet=fleet, findings=findings), parts


def concerns_all(fleet: Fleet, parts: Sequence[Part]) -> bool:
    """Whether there is a fault to learn, or something new of most assets that it was fitted on."""
    founders = {part.asset for part in parts} & set(fleet.assets.names[: fleet.founders])
    faulty = not all(_healthy_rows(part).all() for part in parts)
    return faulty or 2 * len(founders) > fleet.founders


def _healthy_rows(part: Part) -> np.ndarray:
    return np.asarray(part.marks.names[:, 0] == HEALTHY)
