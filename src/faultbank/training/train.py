"""From a dataset to a model whose estimators are fitted and calibrated."""

from dataclasses import dataclass, replace

from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.datasets.identification import Identified
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.monitor import Monitor
from faultbank.estimators.calibration import calibrate
from faultbank.studies.study import Study
from faultbank.training.false_alarms import find_limits
from faultbank.training.fit_estimators import Fitted, fit_estimators, window_detectors
from faultbank.training.fit_evidence import fit_evidence
from faultbank.training.fit_health_test import fit_health_test
from faultbank.training.keeping import stretches_to_keep
from faultbank.training.material import Material
from faultbank.training.sampling import draw_calibration, draw_samples
from faultbank.training.survey import survey


@dataclass(frozen=True)
class Training:
    study: Study  # as it was carried out
    model: Model  # without findings or documents
    identified: Identified
    fitted: Fitted
    swept: Model  # the same with `fitted.others` too, so that one pass scores all trials


def train(study: Study, dataset: Dataset, executor: Executor) -> Training:
    """A model whose estimators all keep the same false-alarm rate.

    It holds two banks: one for use, fitted on all healthy rows, and one that the test split scores.
    """
    study = dataset.completing(study)
    material = Material.of(study, dataset)

    # What health and each fault look like in the residuals: without each fold, as tested, for use.
    evidences = fit_evidence(material, study.alarms.longest_window, executor)
    *_, tested_evidence, evidence = evidences

    # The estimators learn from what that evidence says on runs which it has not seen.
    if material.shares_network:
        sample, boundary = draw_calibration(material, evidences, study.seed), 0
    else:
        sample, boundary = draw_samples(material, evidences, study.seed, executor)
    fitted = fit_estimators(study, material, evidence, sample, boundary, executor)

    # Healthy runs set the limits, and held-out cells the probabilities and intervals.
    health_test, health_limits = fit_health_test(material, evidence.view, study.alarms)
    estimators, rate = fitted.estimators | fitted.others, study.alarms.rate
    table = find_limits(material, evidences, estimators, study.alarms, health_limits, executor)
    calibrated = {
        name: calibrate(own, table.limit(name, rate), sample[boundary:], len(evidence.view.faults))
        for name, own in estimators.items()
    }
    others = {name: calibrated.pop(name) for name in fitted.others}

    *_, tested_bank, bank = material.identified.banks
    monitor = Monitor(
        bank,
        replace(evidence, health_test=health_test),
        *survey(dataset),
        {**calibrated, **window_detectors(material, evidence, study.alarms)},
        tested_bank if material.is_real else None,
        tested_evidence.class_gaussians,
    )
    model = Model(
        study.name,
        dataset.subject.layout,
        monitor,
        rate,
        dataset.manifest["content_hash"],
        kept=stretches_to_keep(dataset) if study.keep_data else (),
        fleet=dataset.subject.fleet,
        rates=replace(table, limits={name: table.limits[name] for name in calibrated}),
    )
    swept = replace(model, monitor=replace(monitor, estimators=monitor.estimators | others))
    return Training(study, model, material.identified, fitted, swept)
