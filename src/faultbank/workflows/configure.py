"""Another default estimator or false-alarm rate for a fitted model."""

import re
import tomllib
from dataclasses import replace
from html import escape

import tomli_w

from faultbank.core.errors import InputError, listing
from faultbank.diagnosis.model import REPORT, STUDY, Model
from faultbank.diagnosis.monitor import Monitor

_PLACE_OF_NOTICE = re.compile(r'(?<=</h1>)(<p id="configured">.*?</p>)?')


def configured(model: Model, estimator: str | None, rate: float | None) -> Model:
    """Its tables stay those of the fit, and its report says so."""
    if estimator is None and rate is None:
        raise InputError("There is nothing to change. Give --estimator or --false-alarm-rate.")
    if estimator is not None:
        if estimator not in (known := model.monitor.estimators):
            raise InputError(f"There is no estimator '{estimator}'. Choose {listing(known)}.")
        model = replace(model, estimator=estimator)
    if rate is not None and rate != model.false_alarm_rate:
        model = _at_rate(model, rate)
    notice = (
        f'<p id="configured"><strong>Since this report, the model has been set to answer with '
        f"{escape(model.estimator)}, at a false-alarm rate of {100 * model.false_alarm_rate:g}%."
        "</strong> <code>faultbank compare</code> scores it as it is now.</p>"
    )
    documents = dict(model.documents)
    if REPORT in documents:
        documents[REPORT] = _PLACE_OF_NOTICE.sub(lambda _: notice, documents[REPORT], count=1)
    return replace(model, documents=documents)


def _at_rate(model: Model, rate: float) -> Model:
    if model.rates is None or not isinstance(model.monitor, Monitor):
        raise InputError(
            f"The model '{model.name}' is of format {model.format}, which holds the limits for one "
            "rate only. Make a new one with `faultbank fit --false-alarm-rate`."
        )
    monitor = model.rates.applied(model.monitor, model.false_alarm_rate, rate)
    documents = dict(model.documents)
    if STUDY in documents:  # an update goes by it
        try:
            study = tomllib.loads(documents[STUDY])
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{STUDY} of '{model.name}' is no TOML: {error}.") from error
        study.setdefault("alarms", {})["rate"] = rate
        documents[STUDY] = tomli_w.dumps(study)
    return replace(model, monitor=monitor, false_alarm_rate=rate, documents=documents)
