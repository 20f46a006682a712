"""What an OPC UA status code says of its value, by parts 4 and 8 of the standard."""

import re

_UNCERTAIN = 0x4000_0000  # the top two bits are the severity, and bad is above this
_OVERFLOW = 0x0480  # the info type of a data value, and its bit for changes that were dropped
# An uncertain value with one of these sub-codes was measured now, if poorly, and so is evidence:
# SensorNotAccurate, EngineeringUnitsExceeded, SubNormal, DataSubNormal, OverRange, UnderRange.
_MEASURED = 0x4093, 0x4094, 0x4095, 0x40A4, 0x40F2, 0x40F3
_NOT_MEASURED = 0x0096, 0x00A5, 0x0407  # though good: LocalOverride, NoData, FaultStateActive
_NAMES_OF_NO_READING = re.compile(
    "lastusable|initialvalue|substitutevalue|simulatedvalue|inmanual|sensorcalibration"
    "|localoverride|nodata"
)


def is_reading(code: int) -> bool:
    """Not if it is bad, nor if it is an old, substituted, forced or initial value."""
    return code >> 16 in _MEASURED if code >= _UNCERTAIN else code >> 16 not in _NOT_MEASURED


def is_usable(code: int) -> bool:
    """In an export, uncertain without a reason is what many historians write of sound values."""
    return is_reading(code) or code & 0xFFFF_0000 == _UNCERTAIN


def names_no_reading(name: str) -> bool:
    return _NAMES_OF_NO_READING.search(re.sub("[^a-z]", "", name.lower())) is not None


def is_good(code: int) -> bool:
    return code < _UNCERTAIN


def follows_lost_changes(code: int) -> bool:
    return code & _OVERFLOW == _OVERFLOW
