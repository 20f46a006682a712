"""The strongest simple methods for recorded faults, as an engineer would script them.

Each takes the arguments of `faultbank.fit`, and its `diagnose` gives the columns that are scored.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import logsumexp
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import Ridge

Logs = Sequence[pd.DataFrame]
RATE = 0.01
WINDOW = 20  # rows


def smoothed(values: np.ndarray, rows: float = WINDOW) -> np.ndarray:
    return pd.DataFrame(values).ewm(alpha=1 / rows).mean().to_numpy()


def lagged(values: np.ndarray, lags: int) -> np.ndarray:
    rows = np.arange(len(values))
    return np.hstack([values[np.maximum(rows - lag, 0)] for lag in range(lags + 1)])


def verdicts(
    fault: np.ndarray, score: np.ndarray, size: np.ndarray | float = np.nan
) -> pd.DataFrame:
    said = {"alarm": fault != "healthy", "score": score, "fault": fault, "size": size}
    return pd.DataFrame(said).assign(size_low=np.nan, size_high=np.nan)


class Signals:
    """The inputs, and what a linear model of them leaves of the outputs; standardised."""

    def __init__(self, healthy: Logs, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        every = pd.concat(healthy)[[*inputs, *outputs]].astype(float)
        self.inputs, self.centre, self.scale = len(inputs), every.mean(), every.std().replace(0, 1)
        drives, values = (np.vstack(part) for part in zip(*map(self._split, healthy), strict=True))
        self.weights = np.linalg.solve(
            drives.T @ drives + 1e-3 * len(drives) * np.eye(drives.shape[1]),
            drives.T @ values * (np.arange(values.shape[1]) >= self.inputs),
        )

    def __call__(self, log: pd.DataFrame) -> np.ndarray:
        drives, values = self._split(log)
        return values - drives @ self.weights

    def _split(self, log: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        values = ((log[self.centre.index] - self.centre) / self.scale).ffill().fillna(0).to_numpy()
        drives = [smoothed(values[:, : self.inputs], rows) for rows in (1, 8, 64) if self.inputs]
        return np.hstack([np.ones((len(log), 1)), *drives]), values


class Gaussian:
    def __init__(self, rows: np.ndarray) -> None:
        self.mean = rows.mean(axis=0)
        variances, axes = np.linalg.eigh(np.cov(rows.T) + 1e-6 * np.eye(rows.shape[1]))
        self.whitener, self.volume = axes / np.sqrt(variances), np.log(variances).sum()

    def distance(self, rows: np.ndarray) -> np.ndarray:
        return (((rows - self.mean) @ self.whitener) ** 2).sum(axis=1)


class Hotelling:
    """T² of a row and the one before, smoothed. Its limit is found on five held-out blocks."""

    def __init__(self, healthy: Logs, labelled: Logs, **roles: Sequence[str]) -> None:
        self.signals = Signals(healthy, [], [*roles["inputs"], *roles["outputs"]])
        rows = np.vstack([lagged(self.signals(log), 1) for log in healthy])
        held_out = [
            self._statistic(Gaussian(np.delete(rows, block, axis=0)), rows[block])
            for block in np.array_split(np.arange(len(rows)), 5)
        ]
        self.health, self.limit = Gaussian(rows), np.quantile(np.hstack(held_out), 1 - RATE)

    def diagnose(self, log: pd.DataFrame) -> pd.DataFrame:
        statistic = self._statistic(self.health, lagged(self.signals(log), 1))
        return verdicts(np.where(statistic > self.limit, "unknown", "healthy"), statistic)

    @staticmethod
    def _statistic(health: Gaussian, rows: np.ndarray) -> np.ndarray:
        excess = health.distance(rows) - rows.shape[1]
        return np.asarray(lfilter([1], [WINDOW / 2, 1 - WINDOW / 2], excess))


class Discriminant:
    """A Gaussian of a row and the one before for each class. Their chances are smoothed."""

    def __init__(self, healthy: Logs, labelled: Logs, **roles: Sequence[str]) -> None:
        self.signals = Signals(healthy, [], [*roles["inputs"], *roles["outputs"]])
        rows = np.vstack([lagged(self.signals(log), 1) for log in (*healthy, *labelled)])
        fault = _labels(healthy, labelled)["fault"].to_numpy()
        self.classes = {name: Gaussian(rows[fault == name]) for name in dict.fromkeys(fault)}

    def diagnose(self, log: pd.DataFrame) -> pd.DataFrame:
        rows = lagged(self.signals(log), 1)
        fits = np.column_stack([-(c.distance(rows) + c.volume) / 2 for c in self.classes.values()])
        chances = np.exp(fits - logsumexp(fits, axis=1, keepdims=True))
        names, chances = np.array([*self.classes]), smoothed(chances)
        return verdicts(names[chances.argmax(axis=1)], chances[:, names != "healthy"].sum(axis=1))


class WindowTrees:
    """Boosted trees on each signal's recent mean and deviation, and a line for each size."""

    other_days = 0.0

    def __init__(self, healthy: Logs, labelled: Logs, **roles: Sequence[str]) -> None:
        self.signals, labels = Signals(healthy, **roles), _labels(healthy, labelled)
        features = np.vstack([self._features(log) for log in (*healthy, *labelled)])
        self.scale = features.std(axis=0) + 1e-9
        features /= self.scale
        rng, calm = np.random.default_rng(0), features[labels["fault"] == "healthy"]
        wandering = rng.choice(calm - calm.mean(axis=0), len(features))
        features += self.other_days * wandering * rng.standard_normal((len(features), 1))
        self.trees = HistGradientBoostingClassifier(
            max_iter=80, max_features=0.3, class_weight="balanced", random_state=0
        ).fit(features, labels["fault"])
        self.lines = {
            name: Ridge(0.01 * len(own)).fit(features[own.index], own["size"])
            for name, own in labels.dropna().groupby("fault")
            if name != "healthy"
        }

    def diagnose(self, log: pd.DataFrame) -> pd.DataFrame:
        features = self._features(log) / self.scale
        fault, size = self.trees.predict(features), np.full(len(log), np.nan)
        for name, line in self.lines.items():
            size[fault == name] = line.predict(features)[fault == name]
        chances = self.trees.predict_proba(features)[:, self.trees.classes_ != "healthy"]
        return verdicts(fault, chances.sum(axis=1), size)

    def _features(self, log: pd.DataFrame) -> np.ndarray:
        window = pd.DataFrame(self.signals(log)).rolling(WINDOW, min_periods=1)
        return np.hstack([window.mean(), np.log(window.std(ddof=0) + 0.01)])


class ShakenTrees(WindowTrees):
    """Each training row is moved by some of health's own wandering, as on another day."""

    other_days = 1.0


def _labels(healthy: Logs, labelled: Logs) -> pd.DataFrame:
    logs = [*(log.assign(fault="healthy") for log in healthy), *labelled]
    return pd.concat(logs, ignore_index=True).reindex(columns=["fault", "size"])
