"""A model as a notebook shows it."""

from html import escape

from faultbank.core.errors import listing
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.sentences import percent
from faultbank.reports import wording


def summary(model: Model) -> str:
    facts = {
        "Inputs": listing(model.layout.inputs) or "none",
        "Outputs": listing(model.layout.outputs),
        "Faults": listing(model.faults),
        "Estimators": f"{listing(model.monitor.estimators)}; by default {model.estimator}",
        "False-alarm rate": percent(model.false_alarm_rate),
    }
    lines = "".join(f"<b>{key}:</b> {escape(value)}<br>" for key, value in facts.items())
    table = wording.comparison(model).to_html(index=False, border=0)
    return f"<h4>faultbank model: {escape(model.name)}</h4><p>{lines}</p>{table}"
