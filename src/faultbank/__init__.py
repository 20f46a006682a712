"""Fault diagnosis: from a plant's healthy logs to a model that names and sizes its faults."""

from faultbank.api import fit
from faultbank.diagnosis.events import events
from faultbank.diagnosis.model import Model, load
from faultbank.diagnosis.stream import Stream
from faultbank.errors import DataWarning, InputError
from faultbank.logs.read import read_log

__all__ = ["DataWarning", "InputError", "Model", "Stream", "events", "fit", "load", "read_log"]
