"""The files for people in a model's folder: its study, its comparison and its report."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from faultbank.core.errors import InputError, noted_warnings
from faultbank.diagnosis.model import COMPARISON, REPORT, STUDY, Model
from faultbank.logs.write import csv_text
from faultbank.studies.study_file import study_text
from faultbank.workflows.assessment import Assessment

_NAMES = STUDY, COMPARISON, REPORT


@dataclass(frozen=True, eq=False)
class Documents(Mapping[str, str]):
    """By file name. The report is drawn when it is first read, which a trial fit never does."""

    model: Model
    assessment: Assessment
    folder: Path | None = None  # the model's own; until that is known, paths stay absolute
    warnings: list[str] = field(default_factory=noted_warnings)

    def __getitem__(self, name: str) -> str:
        if name == STUDY:
            study = self.assessment.training.study
            return study_text(study.relative_to(self.folder) if self.folder else study)
        if name == COMPARISON:
            return csv_text(self.model.table("comparison"))
        if name == REPORT:
            return self._report
        raise KeyError(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def __iter__(self) -> Iterator[str]:
        return iter(_NAMES)

    def __len__(self) -> int:
        return len(_NAMES)

    @cached_property
    def plots(self) -> dict[str, bytes]:
        """PNG files by name."""
        from faultbank.reports import method_plots, pages, study_report

        model, found, training = self.model, self.assessment, self.assessment.training
        examples = [study_report.Example(*own) for own in found.examples]
        curves = {name: network.curve for name, network in training.fitted.named.items()}
        figures = study_report.study_plots(model, found.cards, examples, curves)
        if (cost := training.identified.pole_cost) is not None:
            figures["pole-cost"] = method_plots.plot_pole_cost(cost, model.layout.outputs)
        if training.study.bank.method == "frisch" and (orders := training.identified.orders):
            inputs = len(model.layout.inputs)
            seen = [log.values[:, 0] for log in found.shown.healthy]
            u, y = [values[:, :inputs] for values in seen], [values[:, inputs] for values in seen]
            with contextlib.suppress(InputError):  # the test runs may be too few to draw from
                figures["frisch"] = method_plots.plot_singularity_surfaces(u, y, orders[0])
        return {name: pages.png(figure) for name, figure in figures.items()}

    @cached_property
    def _report(self) -> str:
        from faultbank.reports.study_report import study_report

        study = self.assessment.training.study
        return study_report(
            self.model, self.plots, study.alarms.per, study.limits.shape, self.warnings
        )
