"""What a column's or a file's name says about it."""

import re
from functools import lru_cache
from pathlib import PurePath

_UNIT = re.compile(r"\s*[\[(]([^\[\]()]*)[\])]\s*$")
_CALLED_TIME = re.compile(r"(time|timestamp|date|date[ _]?time)\s*([\[(].*[\])])?", re.IGNORECASE)
_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|dat|log|lvm|xlsx?|parquet|mat|gz))+$", re.IGNORECASE)
_PERIOD = re.compile(r"[ _.-]+(19|20)\d\d([_.-][01]\d|[01]\d[0-3]\d)([T_.-]?\d\d){0,4}$")
_NO_NAME = re.compile(r"data|values?|export|log|history|trend|\d{4}-\d\d(-\d\d)?", re.IGNORECASE)
FORMULA = r"[=+\-@\t\r]"  # what a spreadsheet runs, at the start of a cell
_ESCAPE = re.compile(f"^'(?={FORMULA})")


def unescaped(text: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it."""
    return _ESCAPE.sub("", text)


def vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME = vocabulary(
    "time times timestamp timestamps stamp tstamp ts date datetime epoch unix unixtime utc "
    "zeit zeitstempel datum uhrzeit fecha hora heure horodatage"
)
VALUE = vocabulary(
    "value values valuey val varvalue intvalue floatvalue reading wert messwert valeur valor"
)
QUALITY = vocabulary(
    "quality qual dataquality opcquality statuscode dataintegrity "
    "reliability qualität qualité calidad"
)
VALIDITY = vocabulary("validity valid isvalid good")
STATUS = vocabulary("status flag flags qc q")
ASSETS = vocabulary("asset machine device equipment engine turbine inverter substation unit")
_FILLERS = vocabulary("y pv data opc code detail is trend var raw")


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """In lower case, split at punctuation and at capitals, and without a unit in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _UNIT.sub("", name))
    return tuple(re.findall(r"[^\W_]+", spaced.casefold()))


def mentions(name: str, kind: frozenset[str]) -> bool:
    return not kind.isdisjoint(words(name))


def stem(name: str, kind: frozenset[str]) -> tuple[str, ...]:
    """The words that are left of a name without those of one kind: `LT310` of `LT310 Quality`."""
    return tuple(word for word in words(name) if word not in kind and word not in _FILLERS)


def is_only(name: str, kind: frozenset[str]) -> bool:
    """Whether it says nothing but its kind, as `Value (°F)` does."""
    return mentions(name, kind) and not stem(name, kind)


def without_ending(name: str, kind: frozenset[str]) -> str:
    """`Dryer temp` of `Dryer temp ValueY`."""
    ending = re.search(r"[\s_.:-]+([^\W_]+)$", name)
    return name[: ending.start()] if ending and is_only(ending[1], kind) else name


def is_called_time(name: str) -> bool:
    return _CALLED_TIME.fullmatch(name) is not None


def file_label(source: str) -> str:
    """A file's name, without the period that it covers; or its folder's, if that is none."""
    path = PurePath(source)
    name = _PERIOD.sub("", _SUFFIXES.sub("", path.name))
    return path.parent.name or name if _NO_NAME.fullmatch(name) else name


def unit_in(name: str) -> str:
    found = _UNIT.search(name)
    return found[1].strip() if found else ""
