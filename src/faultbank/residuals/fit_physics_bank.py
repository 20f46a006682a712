"""The filters of a PhysicsBank, designed from a grey-box fit and the records behind it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from faultbank.identify.extended_kalman import ExtendedKalman, Filtered
from faultbank.identify.grey_box import GreyBox, Record, forgets, free_running, without_sensors
from faultbank.residuals.physics_bank import (
    FREE_RUN,
    PARAMETER,
    PREDICTION,
    REMAINDER,
    Member,
    tracker_kind,
)
from faultbank.residuals.scaling import Scaling
from faultbank.systems.formulas import Formulas

_FOLLOWING_ROWS = 8.0  # in which a parameter's filter follows a change; the evidence smooths more
_REACH = 3.0  # a parameter's estimate is kept within this many times its largest change
_UNKNOWN = 1e4  # an unknown input may jump by this many of its deviations in each row
_FAINTEST = 1e-3  # the least effect, in scaled units, that a largest change is taken to have
_SETTLED = 0.95  # the share of healthy rows in which a filter counts as settled


def _augmented(
    formulas: Formulas,
    kalman: ExtendedKalman,
    name: str,
    first: float,
    variance: float,
    rate: float,
) -> ExtendedKalman:
    """The filter with a quantity or a signal as a last state, a random walk of `rate` variance."""
    wider = formulas.with_state(name)
    kept = [index for index, other in enumerate(formulas.quantities) if other != name]
    return ExtendedKalman(
        wider.compile(kalman.equations.substeps),
        np.asarray(kalman.quantities)[kept],
        np.r_[kalman.first, first],
        np.r_[kalman.first_variance, variance],
        np.r_[kalman.process_variance, rate],
        kalman.sensor_variance,
        kalman.proportional,
    )


def unknown_input_observer(
    formulas: Formulas, kalman: ExtendedKalman, name: str, deviation: float, step: float = 1.0
) -> ExtendedKalman:
    """For linear equations: its `remainders` owe nothing to an input or a disturbance `name`.

    That becomes a state of which nothing is known from one row to the next, which is the limit in
    which a Kalman filter turns into the unbiased filter of least variance.
    """
    variance = (_UNKNOWN * deviation) ** 2
    rate = variance / (1.0 if formulas.discrete else step)
    if name in formulas.states:
        own = np.array([state == name for state in formulas.states])
        return replace(kalman, process_variance=np.where(own, rate, kalman.process_variance))
    return _augmented(formulas, kalman, name, formulas.quantities.get(name, 0.0), variance, rate)


@dataclass(frozen=True)
class Designer:
    formulas: Formulas
    box: GreyBox
    data: Record
    names: Sequence[str]  # of the plant's signals
    scaling: Scaling

    def members(
        self, changes: dict[str, float], unknowns: dict[str, float], like: Sequence[Member] = ()
    ) -> tuple[Member, ...]:
        """`changes` has the largest of each quantity to track, and `unknowns` the deviation of each
        input or disturbance to be blind to. Banks of other folds get the kinds of one they are
        `like`."""
        kalman, outputs = self.box.kalman, self.formulas.outputs
        kinds = [member.kind for member in like]
        found = []
        if self.box.runs_free:
            found.append(self._member(FREE_RUN, PREDICTION, free_running(kalman)))
        if self.formulas.states:
            found.append(self._member("kalman", PREDICTION, kalman))
        if self.formulas.states and len(outputs) > 1:
            for j, output in enumerate(outputs):
                kind, others = f"without {output}", without_sensors(kalman, j)
                wanted = (kind in kinds) if like else forgets(others, self.data)
                if wanted:
                    found.append(self._member(kind, PREDICTION, others, [j]))
            for name, deviation in unknowns.items():
                blind = unknown_input_observer(
                    self.formulas, kalman, name, deviation, self.data.step
                )
                found.append(self._member(f"blind to {name}", REMAINDER, blind))
        for name, change in changes.items():
            kind = tracker_kind(name)
            shows = like[kinds.index(kind)].shows if like else None
            found.append(self._tracker(kind, name, change, shows))
        return tuple(found)

    def _member(
        self, kind: str, role: str, kalman: ExtendedKalman, watched: Sequence[int] = ()
    ) -> Member:
        outputs = np.array(watched or range(len(self.formulas.outputs)))
        usual = np.nanquantile(self._run(kalman).variances[:, outputs], _SETTLED, axis=0)
        reads = np.array([self.names.index(name) for name in kalman.equations.signals], dtype=int)
        return Member(kind, role, kalman, reads, outputs, usual + 1e-300)

    def _tracker(self, kind: str, name: str, change: float, shows: int | None) -> Member:
        """An estimate of variance P follows a change in 1 / (P I) rows of information I.

        P is kept constant, so it forgets only as fast as it learns. A random walk would follow
        the model's own errors wherever the parameter hardly shows.
        """
        kalman, index = self.box.kalman, list(self.formulas.quantities).index(name)
        nudge = 1e-4 * change * np.eye(len(kalman.quantities))[index]
        nudged = replace(kalman, quantities=kalman.quantities + nudge)
        healthy = self._run(kalman)
        slopes = (self._run(nudged).surprises - healthy.surprises) / nudge[index]
        by_row = np.nansum(slopes**2 / healthy.surprise_variances, axis=1)
        information = np.minimum(by_row, np.quantile(by_row, 0.99)).mean() + 1e-4 / change**2
        value, variance = float(kalman.quantities[index]), 1 / (information * _FOLLOWING_ROWS)
        tracker = _augmented(self.formulas, kalman, name, value, variance, 0.0)
        last = np.arange(len(tracker.first)) == len(kalman.first)
        tracker = replace(tracker, reach=np.where(last, _REACH * change, np.inf), renewed=last)

        # Its channel is in units of the effect on the output that shows it best.
        run = free_running if self.box.runs_free else lambda own: own
        effects = self._run(run(nudged)).innovations - self._run(run(kalman)).innovations
        covered = [self.names.index(output) for output in self.formulas.outputs]
        effects = np.sqrt(np.nanmean(effects**2, axis=0)) / nudge[index]
        effects /= self.scaling.typical_unit[covered]
        shows = int(effects.argmax()) if shows is None else shows
        member = self._member(kind, PARAMETER, tracker)
        return replace(member, shows=shows, effect=max(float(effects[shows]), _FAINTEST / change))

    def _run(self, kalman: ExtendedKalman) -> Filtered:
        columns = [self.formulas.signals.index(name) for name in kalman.equations.signals]
        return kalman.run(self.data.signals[:, columns], self.data.outputs, self.data.steps)
