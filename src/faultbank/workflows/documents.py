"""The files for people in a model's folder: its study, its comparison and its report."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.identification import Identified
from faultbank.diagnosis.model import COMPARISON, REPORT, STUDY, Model
from faultbank.estimators.verdicts import Verdicts
from faultbank.evaluation.compare import verdicts_on
from faultbank.evaluation.metrics import Scorecard
from faultbank.faults.catalogue import Labels
from faultbank.logs.log import Log
from faultbank.logs.write import csv_text
from faultbank.studies.study import Study
from faultbank.studies.study_file import study_text
from faultbank.training.fit_estimators import Fitted
from faultbank.workflows.assessment import Showcase


@dataclass(frozen=True, eq=False)
class Documents(Mapping[str, str]):
    """By file name. The report is drawn when it is first read, which a trial fit never does."""

    model: Model
    study: Study
    cards: dict[str, Scorecard]
    healthy: list[Log]
    examples: list[tuple[Log, Labels, Verdicts]]
    curves: dict[tuple[int, ...], Array]
    pole_cost: Array | None
    orders: tuple[int, ...]

    @classmethod
    def of(
        cls,
        model: Model,
        study: Study,
        dataset: Dataset,
        identified: Identified,
        shown: Showcase,
        cards: dict[str, Scorecard],
        fitted: Fitted,
    ) -> "Documents":
        examples = [(r.log, r.labels, verdicts_on(model, r, dataset)["mlp"]) for r in shown.faulty]
        curves = {network.layers: network.curve for network in fitted.networks}
        found = identified.pole_cost, identified.orders
        return cls(model, study, cards, shown.healthy, examples, curves, *found)

    def __getitem__(self, name: str) -> str:
        if name == REPORT:
            return self._report
        return {
            STUDY: study_text(self.study),
            COMPARISON: csv_text(self.model.table("comparison")),
        }[name]

    def __iter__(self) -> Iterator[str]:
        return iter((STUDY, COMPARISON, REPORT))

    def __len__(self) -> int:
        return len([*self.__iter__()])

    @cached_property
    def plots(self) -> dict[str, bytes]:
        """PNG files by name."""
        from faultbank.reports import method_plots, pages, study_report

        model, examples = self.model, [study_report.Example(*own) for own in self.examples]
        figures = study_report.study_plots(model, self.cards, examples, self.curves)
        if self.pole_cost is not None:
            figures["pole-cost"] = method_plots.plot_pole_cost(self.pole_cost, model.layout.outputs)
        if self.study.bank.method == "frisch" and self.orders:
            inputs, seen = len(model.layout.inputs), [log.values[:, 0] for log in self.healthy]
            u, y = [values[:, :inputs] for values in seen], [values[:, inputs] for values in seen]
            with contextlib.suppress(InputError):  # the test runs may be too few to draw from
                figures["frisch"] = method_plots.plot_singularity_surfaces(u, y, self.orders[0])
        return {name: pages.png(figure) for name, figure in figures.items()}

    @cached_property
    def _report(self) -> str:
        from faultbank.reports.study_report import study_report

        return study_report(self.model, self.plots, self.study.alarms.per, self.study.limits.shape)
