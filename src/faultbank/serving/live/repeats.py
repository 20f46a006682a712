"""No time gets two verdicts, though a source may begin again with rows that it has given."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from faultbank.core.errors import warn
from faultbank.core.numerics import Array
from faultbank.logs.options import ASSET


@dataclass
class Repeats:
    latest: dict[str, float] = field(default_factory=dict)  # the time of each asset's last verdict
    behind: dict[str, float] = field(default_factory=dict)  # that of those which have to pass it

    def expect(self) -> None:
        self.behind = dict(self.latest)

    def are_new(self, verdicts: pd.DataFrame, seconds: Array, source: str) -> Array:
        assets = verdicts[ASSET].astype(str) if ASSET in verdicts else [""] * len(verdicts)
        codes, names = pd.factorize(np.asarray(assets))
        new = seconds > np.array([self.behind.get(name, -np.inf) for name in names])[codes]
        for name, time in dict(zip(names[codes[new]], seconds[new].tolist(), strict=True)).items():
            self.latest[name] = time
            self.behind.pop(name, None)
        if not new.all():
            warn(f"{source}: {(~new).sum():,} rows are older than its last verdict, and get none.")
        return np.asarray(new)
