"""Least-squares ARX models, with the order chosen by a criterion."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.lazy import scipy
from faultbank.core.numerics import Array
from faultbank.systems.arx import Arx

Criterion = Literal["ppcre", "fpe", "aic", "mdl"]
Records = Array | Sequence[Array]

_BLOCK_ROWS = 4096
_RIDGE = 1e-12  # relative to each regressor's own power: keeps exact collinearity solvable
_PPCRE_GAIN = 0.05  # a higher order must lower the error by this share to count as better


def fit_arx(
    inputs: Records,
    outputs: Records,
    *,
    order: int | None = None,
    max_order: int = 8,
    criterion: Criterion = "mdl",
    direct: bool = True,
) -> list[Arx]:
    """One model per output, from arrays (time, signals) or lists of them.

    Lags never reach across the end of a record or a NaN. `direct` lets u(t) act on y(t).
    """
    records = join_records(inputs, outputs)
    count = as_records(inputs)[0].shape[1]
    centre = np.nanmean(records[0], axis=0)
    moments = LagMoments.of([record - centre for record in records], count, order or max_order)
    models = []
    for output in range(len(centre) - count):
        chosen = order or choose_order(moments, output, count, criterion, direct)
        model = moments.solve(output, chosen, count, direct)
        shift = centre[count + output] * (1 - model.a.sum()) - model.b.sum(axis=0) @ centre[:count]
        models.append(Arx(model.a, model.b, model.offset + float(shift), model.variance))
    return models


def as_records(records: Records) -> list[Array]:
    listed = [records] if isinstance(records, np.ndarray) else records
    return [np.asarray(record, dtype=float).reshape(len(record), -1) for record in listed]


def join_records(inputs: Records, outputs: Records) -> list[Array]:
    pairs = list(zip(as_records(inputs), as_records(outputs), strict=True))
    if any(len(u) != len(y) for u, y in pairs):
        raise InputError("Inputs and outputs must have the same number of rows in each record.")
    return [np.hstack(pair) for pair in pairs]


@dataclass(frozen=True)
class LagMoments:
    """Sums of products of [x(t), x(t-1), …, x(t-n), 1], where x holds the inputs, then outputs.

    One matrix serves every output and order, and a fold is left out by subtraction.
    """

    gram: Array
    inputs: int
    lags: int
    left_out: Array | float = 0.0  # the diagonal that has been subtracted

    @classmethod
    def of(cls, records: Sequence[Array], inputs: int, lags: int) -> "LagMoments":
        width = records[0].shape[1]
        gram = np.zeros((width * (lags + 1) + 1,) * 2)
        for record in records:
            for start in range(lags, len(record), _BLOCK_ROWS):
                stop = min(start + _BLOCK_ROWS, len(record))
                shifted = [record[start - lag : stop - lag] for lag in range(lags + 1)]
                design = np.hstack([*shifted, np.ones((stop - start, 1))])
                if np.isnan(record[start - lags : stop]).any():
                    design = design[~np.isnan(design).any(axis=1)]
                gram += design.T @ design
        return cls(gram, inputs, lags)

    @property
    def rows(self) -> int:
        return round(self.gram[-1, -1])

    def __sub__(self, other: "LagMoments") -> "LagMoments":
        left_out = self.left_out + np.diag(other.gram)
        return LagMoments(self.gram - other.gram, self.inputs, self.lags, left_out)

    def solve(self, output: int, order: int, used: int, direct: bool = True) -> Arx:
        """θ = argmin Σ ε², on the first `used` inputs."""
        columns = self._columns(output, order, used, direct)
        factor = self._factor(columns)
        theta = scipy.linalg.solve_triangular(factor[:-1, :-1].T, factor[-1, :-1])
        weights = np.zeros(len(self.gram))
        weights[columns[:-1]] = theta
        by_lag = weights[:-1].reshape(self.lags + 1, -1)[: order + 1]
        variance = factor[-1, -1] ** 2 / (self.rows - len(theta))
        a, b = by_lag[1:, self.inputs + output].copy(), by_lag[:, : self.inputs].copy()
        return Arx(a, b, float(weights[-1]), float(variance))

    def squared_error(self, output: int, model: Arx) -> float:
        """Σ ε² of `model` over these rows."""
        by_lag = np.zeros((self.lags + 1, (len(self.gram) - 1) // (self.lags + 1)))
        by_lag[: model.order + 1, : self.inputs] = -model.b
        by_lag[: model.order + 1, self.inputs + output] = np.r_[1.0, -model.a]
        weights = np.r_[by_lag.ravel(), -model.offset]
        active = np.flatnonzero(weights)
        return float(weights[active] @ self.gram[np.ix_(active, active)] @ weights[active])

    def losses(self, output: int, used: int, direct: bool = True) -> tuple[Array, Array]:
        """Mean square error J(k) and parameter count for k = 1 … n, from one factorisation."""
        columns = self._columns(output, self.lags, used, direct)
        last_row = self._factor(columns)[-1]
        unexplained = np.cumsum(last_row[::-1] ** 2)[::-1]
        parameters = 1 + used * direct + (used + 1) * np.arange(1, self.lags + 1)
        return unexplained[parameters] / self.rows, parameters

    def _columns(self, output: int, order: int, used: int, direct: bool) -> list[int]:
        """Regressors by rising lag, so that each order is a leading block; then the target."""
        width = (len(self.gram) - 1) // (self.lags + 1)
        own = self.inputs + output
        columns = [len(self.gram) - 1, *range(used * direct)]
        for lag in range(1, order + 1):
            columns += [lag * width + signal for signal in (own, *range(used))]
        return [*columns, own]

    def _factor(self, columns: list[int]) -> Array:
        if self.rows <= len(columns):
            raise InputError(
                f"{self.rows} complete rows are too few for {len(columns) - 1} ARX parameters. "
                "Give a longer record, or a lower order."
            )
        gram = self.gram[np.ix_(columns, columns)]
        # Of a column that only the fold left out has, the subtraction leaves its rounding.
        power = (np.diag(self.gram) + self.left_out)[columns]
        return np.linalg.cholesky(gram + np.diag(_RIDGE * np.where(power > 0, power, 1.0)))


def choose_order(
    moments: LagMoments, output: int, used: int, criterion: Criterion, direct: bool = True
) -> int:
    """With loss J, N rows and d parameters, minimise one of

    FPE = J (N + d) / (N - d),   AIC = N log J + 2 d,   MDL = N log J + d log N.

    PPCRE = 100 √J / σy has no minimum: take the first order that no later one clearly beats.
    """
    J, d = moments.losses(output, used, direct)
    N = moments.rows
    if criterion == "ppcre":
        return 1 + int(np.argmax(np.sqrt(J) * (1 - _PPCRE_GAIN) <= np.sqrt(J[-1])))
    costs = {
        "fpe": J * (N + d) / (N - d),
        "aic": N * np.log(J) + 2 * d,
        "mdl": N * np.log(J) + d * np.log(N),
    }
    return 1 + int(np.argmin(costs[criterion]))
