"""Numbers as people and historians write them."""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array

Mark = Literal[".", ","]

_MARKERS = (
    "|-|--|---|?|na|n/a|n.a.|nan|-nan|none|null|nil|missing|#n/a|#nv|#value!|#div/0!|#num!|#ref!"
    "|#null!|<na>|bad|bad input|bad value|bad quality|bad data|i/o timeout|timeout|no data"
    "|no sample|no result|comm fail|calc failed|scan off|shutdown|intf shut|pt created|configure"
    "|out of serv|over range|under range|not connect|unit down|error|invalid|inf|-inf|+inf"
    "|infinity|-infinity|unavailable|unknown|undefined|nodata|no good data|(null)|overload"
    "|arc off-line|equip fail|bad total|offline|----|***|\\n|+over|-over|burnout"
    "|[-11059] no good data for calculation"
)
MARKERS = frozenset(_MARKERS.split("|"))
_PAIRS = (
    "off/on false/true closed/open close/opened no/yes stopped/running stop/run inactive/active "
    "disabled/enabled aus/ein falsch/wahr unoccupied/occupied"
)
STATES = {word: level for pair in _PAIRS.split() for level, word in enumerate(pair.split("/"))}
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
_NUMBER = (
    rf"(?:[+\-\u2212] *)?(\d+([.,]\d+|{_SPACES}\d{{3}})*[.,]?|[.,]\d+)([eEdD][+\-\u2212]?\d+)?"
)
_ANY_NUMBER = re.compile(_NUMBER)
_WITH_UNIT = (
    f"^(?P<number>[+\u2212-]?[\\d.,]*\\d(?:{_SPACES}\\d{{3}}[\\d.,]*)*(?:[eE][+-]?\\d+)?){_SPACES}?"
    "(?P<unit>[A-Za-z°%‰µμΩ℃℉][^ :,;]{0,11}(?: [A-Za-z]{1,4})?)$"
)
_COULD_BE_GROUPED = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_LARGEST = 1e30  # historians write 3.4e38 and the like for "no value"

# An empty cell is no reading, and a bad one is a reading without a value. Both are NaN to all
# arithmetic, and only holding to a grid tells them apart: by the NaN's payload, as R tells NA.
_BAD_BITS = np.uint64(0x7FF8_0000_0000_0BAD)
BAD = _BAD_BITS.view(np.float64)


class Parsed(NamedTuple):
    values: Array  # NaN where a cell is empty or unreadable, and BAD where it is a marker
    unreadable: Array
    units: tuple[str, ...] = ()  # found in the cells; with several, those cells are unreadable

    @property
    def is_numeric(self) -> bool:
        """Whether the cells are meant as numbers, though some may be unreadable."""
        scaled = {unit[1:] if unit[0] in "kMGmµμn" and unit[1:] else unit for unit in self.units}
        if len(self.units) > len(scaled):  # as W and kW
            return True
        return bool(np.isfinite(self.values).sum() > self.unreadable.sum())


def was_read(values: Array) -> Array:
    """Marks what is a value or BAD."""
    return np.asarray(~np.isnan(values) | (values.view(np.uint64) == _BAD_BITS))


def is_plain(text: str) -> bool:
    """Whether it is a number as a program writes one."""
    return re.fullmatch(_PLAIN, text) is not None


def looks_numeric(cell: str) -> bool:
    return _ANY_NUMBER.fullmatch(cell.strip()) is not None


def decimal_mark(cells: Iterable[str], source: str, likelier: Mark | None = None) -> Mark | None:
    """The one that most cells prove, or None while none has shown one. 1,234 proves neither."""
    votes: dict[Mark, int] = {".": 0, ",": 0}
    doubtful = None
    for text in (cell.strip() for cell in cells if "." in cell or "," in cell):
        measure = None if looks_numeric(text) else re.match(_WITH_UNIT, text)
        cell = measure["number"] if measure else text
        marks = re.findall(r"[.,]", cell)
        if not marks or not looks_numeric(cell):
            continue
        if _COULD_BE_GROUPED.fullmatch(cell):
            doubtful = cell if doubtful is None or "," in cell else doubtful
        elif marks.count(marks[-1]) == 1:
            votes[marks[-1]] += 1
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if doubtful is None or "," not in doubtful:
        return None if doubtful is None else "."
    if likelier:
        return likelier
    raise InputError(
        f"{source}: the comma in '{doubtful}' may be a decimal mark or may group thousands. "
        "Pass --decimal , or --decimal . to say which mark is the decimal one."
    )


def parse_signal(text: pa.Array, decimal: str, markers: Iterable[str]) -> Parsed:
    """The cells of one signal: numbers, states such as ON and OFF, or numbers with one unit."""
    values, unreadable, _ = plain = parse_numbers(text, decimal, markers)
    if not unreadable.any():
        return plain
    rest, known = pc.utf8_trim_whitespace(text.filter(unreadable)), values[~np.isnan(values)]
    state = pc.index_in(pc.utf8_lower(rest), pa.array(list(STATES), rest.type))
    values = values.copy()
    # Among measurements, OPEN is a broken wire and no state.
    if not state.null_count and np.isin(known, (0, 1)).all():
        values[unreadable] = np.array(list(STATES.values()))[np.asarray(state)]
        return Parsed(values, np.zeros_like(unreadable))
    parts = pc.extract_regex(rest, _WITH_UNIT)
    if 2 * (len(parts) - parts.null_count) <= len(known) + parts.null_count:
        return plain
    units = tuple(pc.struct_field(parts, "unit").drop_null().unique().to_pylist())
    if len(units) > 1:
        return plain._replace(units=units)
    bare = parse_numbers(pc.coalesce(pc.struct_field(parts, "number"), rest), decimal, markers)
    still = unreadable.copy()
    values[unreadable], still[unreadable] = bare.values, bare.unreadable
    return Parsed(values, still, units)


def parse_numbers(text: pa.Array, decimal: str, markers: Iterable[str]) -> Parsed:
    plain = text if decimal == "." else _with_point(text)
    try:
        numbers = pc.cast(plain, pa.float64())
        marked, unreadable = pc.is_nan(numbers), np.zeros(len(text), dtype=bool)
    except pa.ArrowInvalid:
        cleaned = _without_grouping(pc.utf8_trim_whitespace(plain))
        numeric = pc.match_substring_regex(cleaned, _PLAIN)
        numbers = pc.cast(pc.if_else(numeric, cleaned, None), pa.float64())
        known = pa.array(sorted(MARKERS | {marker.lower() for marker in markers}), text.type)
        marked = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(text)), known)
        unreadable = ~pc.fill_null(pc.or_(numeric, marked), True).to_numpy(zero_copy_only=False)
        marked = pc.and_(marked, pc.not_equal(cleaned, ""))
    values = numbers.to_numpy(zero_copy_only=False)
    if pc.any(marked).as_py():
        values = np.where(pc.fill_null(marked, False).to_numpy(zero_copy_only=False), BAD, values)
    return Parsed(without_sentinels(values, markers, decimal), unreadable)


def without_sentinels(values: Array, markers: Iterable[str], decimal: str = ".") -> Array:
    """A marker that is a number may have a point, or the `decimal` mark of its file."""
    spelt = (marker.replace(decimal, ".") for marker in markers)
    sentinels = [float(marker) for marker in spelt if is_plain(marker)]
    absent = np.abs(values) > _LARGEST
    if sentinels:
        absent |= np.isin(values, sentinels)
    return np.where(absent, BAD, values) if absent.any() else values


def _with_point(text: pa.Array) -> pa.Array:
    """Swap the two marks, so that a stray point is refused rather than read as a decimal."""
    for old, new in ((".", "\0"), (",", "."), ("\0", ",")):
        text = pc.replace_substring(text, old, new)
    return text


def _without_grouping(text: pa.Array) -> pa.Array:
    text = pc.replace_substring(text, "\u2212", "-")
    text = pc.replace_substring_regex(text, r"^([+-]) +(\d)", r"\1\2")
    text = pc.replace_substring_regex(text, r"^([+-]?[\d.]+)[dD]([+-]?\d+)$", r"\1e\2")
    grouped = pc.match_substring_regex(
        text, rf"^[+-]?[1-9]\d{{0,2}}((,|{_SPACES})\d{{3}})+(\.\d*)?$"
    )
    return pc.if_else(grouped, pc.replace_substring_regex(text, f",|{_SPACES}", ""), text)
