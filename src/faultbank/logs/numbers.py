"""Numbers as people and historians write them."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from faultbank.numerics import Array

_MARKERS = (
    "|-|--|---|?|na|n/a|n.a.|nan|-nan|none|null|nil|missing|#n/a|#nv|#value!|#div/0!|#num!|#ref!"
    "|#null!|<na>|bad|bad input|bad value|bad quality|bad data|i/o timeout|timeout|no data"
    "|no sample|no result|comm fail|calc failed|scan off|shutdown|intf shut|pt created|configure"
    "|out of serv|over range|under range|not connect|unit down|error|invalid|inf|-inf|+inf"
    "|infinity|-infinity"
)
MARKERS = frozenset(_MARKERS.split("|"))
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
_ANY_NUMBER = re.compile(
    rf"[+\-\u2212]?(\d+([.,]\d+|{_SPACES}\d{{3}})*[.,]?|[.,]\d+)([eEdD][+\-\u2212]?\d+)?"
)
_COULD_BE_GROUPED = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_LARGEST = 1e30  # historians write 3.4e38 and the like for "no value"


def looks_numeric(cell: str) -> bool:
    return _ANY_NUMBER.fullmatch(cell.strip()) is not None


def decimal_votes(cells: Iterable[str]) -> tuple[dict[str, int], str | None]:
    """How many cells prove each decimal mark, and a cell such as 1,234 that proves neither."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in (cell.strip() for cell in cells):
        marks = re.findall(r"[.,]", cell)
        if not marks or not looks_numeric(cell):
            continue
        if _COULD_BE_GROUPED.fullmatch(cell):
            doubtful = cell if doubtful is None or "," in cell else doubtful
        elif marks.count(marks[-1]) == 1:
            votes[marks[-1]] += 1
    return votes, doubtful


def parse_numbers(text: pa.Array, decimal: str, markers: Iterable[str]) -> tuple[Array, Array]:
    """The values, NaN where missing, and a mask of the cells that are neither number nor marker."""
    plain = text if decimal == "." else _with_point(text)
    try:
        values = pc.cast(plain, pa.float64()).to_numpy(zero_copy_only=False)
        unreadable = np.zeros(len(values), dtype=bool)
    except pa.ArrowInvalid:
        cleaned = _without_grouping(pc.utf8_trim_whitespace(plain))
        numeric = pc.match_substring_regex(cleaned, _PLAIN)
        values = pc.cast(pc.if_else(numeric, cleaned, None), pa.float64())
        values = values.to_numpy(zero_copy_only=False)
        known = pa.array(sorted(MARKERS | {marker.lower() for marker in markers}), text.type)
        marked = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(text)), known)
        unreadable = ~pc.fill_null(pc.or_(numeric, marked), True).to_numpy(zero_copy_only=False)
    return without_sentinels(values, markers), unreadable


def without_sentinels(values: Array, markers: Iterable[str]) -> Array:
    sentinels = [float(marker) for marker in markers if re.match(_PLAIN, marker)]
    absent = np.abs(values) > _LARGEST
    if sentinels:
        absent |= np.isin(values, sentinels)
    return np.where(absent, np.nan, values) if absent.any() else values


def _with_point(text: pa.Array) -> pa.Array:
    """Swap the two marks, so that a stray point is refused rather than read as a decimal."""
    for old, new in ((".", "\0"), (",", "."), ("\0", ",")):
        text = pc.replace_substring(text, old, new)
    return text


def _without_grouping(text: pa.Array) -> pa.Array:
    text = pc.replace_substring(text, "\u2212", "-")
    text = pc.replace_substring_regex(text, r"^([+-]?[\d.]+)[dD]([+-]?\d+)$", r"\1e\2")
    grouped = pc.match_substring_regex(
        text, rf"^[+-]?[1-9]\d{{0,2}}((,|{_SPACES})\d{{3}})+(\.\d*)?$"
    )
    return pc.if_else(grouped, pc.replace_substring_regex(text, f",|{_SPACES}", ""), text)
