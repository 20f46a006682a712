"""The top of a table: titles, one or several rows of names, and units."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from faultbank.core.errors import InputError
from faultbank.logs.formats.arrays import check_names, check_width
from faultbank.logs.formats.dialect import is_data, is_marker, is_stamp, stripped
from faultbank.logs.names import TIME, mentions, unescaped, vocabulary
from faultbank.logs.options import ReadOptions

Row: TypeAlias = Sequence[str]

_UNIT = re.compile(
    r"[\[(].*[\])]|.{0,8}[°%µ²³].{0,8}|\w{1,4}/\w{1,4}|deg(rees)? ?[CFK]?|volts?|amps?"
    r"|[kMGmch]?(W|Wh|V|A|VA|var|Hz|Pa|bar|barg|N|Nm|m|g|s|l|L|J|m3)|psi[ag]?|rpm|pp[mb]|pH|[CFK]",
    re.IGNORECASE,
)
# A logger names such columns in advance, and ends its rows before them until something happens.
_OCCASIONAL = vocabulary(
    "comment comments note notes remark remarks event events annotation marker attached detached "
    "connected stopped started end battery"
)
_MOST_NAME_ROWS = 3  # that are joined into one name


@dataclass(frozen=True)
class Head:
    """Where the names and the data begin, as indices into the first rows."""

    names: list[str]
    header: int | None
    first_data: int
    units: dict[str, str]
    key: int | None  # a column that has a stamp, or else a number, in every row of data
    above: frozenset[tuple[str, ...]]  # the rows before the data, which may come again

    @property
    def notes(self) -> dict[str, str]:
        notes = {"header": "none" if self.header is None else f"line {self.header + 1}"}
        return notes | {"data from": f"line {self.first_data + 1}"}

    def may_end_at(self, fields: int) -> bool:
        """Whether a row is whole without the columns from there on."""
        rest = self.names[fields:]
        own_times = fields > 1 and len(rest) > 1 and mentions(rest[0], TIME)
        return own_times or all(mentions(name, _OCCASIONAL) for name in rest)


def find_head(cells: Sequence[Row], options: ReadOptions, source: str) -> Head:
    rows = [stripped(row) for row in cells]
    filled = [row for row in rows if any(map(is_data, row))]
    widths = Counter(map(len, filled))
    width = max(widths, key=lambda size: (widths[size] * size, size), default=0)
    if not options.transposed:
        check_width(width, source)
    stamp = _stamp_column(filled)
    if options.header is None:
        header, first_data = _guess_header(rows, width, stamp)
    elif not 0 <= options.header <= len(rows):
        raise InputError(f"{source} has no line {options.header} near its start. Correct --header.")
    else:
        header = options.header - 1 if options.header else None
        first_data = _next_data(rows, options.header, stamp)
    names: list[str] = []
    if header is not None:
        names = list(rows[header])
        if options.header is None:
            header, names = _telling_names(rows[:first_data], header, width, stamp)
        names = _aligned(names, len(cells[header]), width, stamp)
    width = len(names) or max((len(row) for row in rows[first_data:]), default=0)
    check_names(options.names, width, source)
    names = list(options.names) or names or [""] * width
    names = [unescaped(name) or str(index + 1) for index, name in enumerate(names)]
    below = [] if header is None else rows[header + 1 : first_data]
    units = zip(names, next((row for row in below if _is_units(row)), ()), strict=False)
    counted = all(row and is_data(row[0]) for row in rows[first_data : first_data + 1])
    return Head(
        names,
        header,
        first_data,
        {name: unit.strip("[]() ") for name, unit in units if unit.strip("[]() -")},
        0 if stamp is None and counted else stamp,
        frozenset(tuple(row) for row in rows[:first_data] if not all(map(is_data, row))),
    )


def _stamp_column(filled: Sequence[Row]) -> int | None:
    firsts = Counter(
        next((at for at, cell in enumerate(row[:20]) if is_stamp(cell)), None) for row in filled
    )
    return next((at for at, count in firsts.most_common(1) if 2 * count > len(filled)), None)


def _is_stamped(row: Row, stamp: int | None) -> bool:
    return stamp is not None and stamp < len(row) and is_stamp(row[stamp])


def _guess_header(rows: Sequence[Row], width: int, stamp: int | None) -> tuple[int | None, int]:
    # A title may hold a number or a date, but is narrower than the data.
    full = [index for index, row in enumerate(rows) if len(row) >= max(width, 1)]
    first_data = next((i for i in full if _is_data_row(rows, i, full, stamp)), len(rows))
    above = [index for index in full if index < first_data]
    if not above:
        texts = [i for i in range(first_data) if rows[i] and not any(map(is_data, rows[i]))]
        # Names that are fewer than the values must not pass for a title.
        above = [index for index in texts[-1:] if len(rows[index]) > max(1, width / 2)]
    if not above:
        return None, _next_data(rows, 0, stamp) if len(rows[0]) > 1 else first_data
    widest = max(len(rows[index]) for index in above)
    named = [i for i in above if len(rows[i]) == widest and all(rows[i][1:])]
    block = named or above
    header = block[-1]
    while header - 1 in block:  # the rows that follow the names are units or descriptions
        header -= 1
    return header, _next_data(rows, header + 1, stamp)


def _is_data_row(rows: Sequence[Row], index: int, full: list[int], stamp: int | None) -> bool:
    """Whether a row has values wherever the last full row has them."""
    typical = next(rows[i] for i in reversed(full) if any(map(is_data, rows[i])) or i == full[0])
    pairs = [(cell, is_data(other)) for cell, other in zip(rows[index], typical, strict=False)]
    words = sum(numeric and not is_data(cell) and not is_marker(cell) for cell, numeric in pairs)
    values = sum(is_data(cell) for cell, _ in pairs)
    if stamp is not None:
        return _is_stamped(rows[index], stamp) and (stamp == 0 or values >= words)
    # A wide file may name its columns by position, after a first column such as "time".
    names_first = index == full[0] and words and not is_data(rows[index][0]) and len(full) > 1
    return values > words and not names_first


def _next_data(rows: Sequence[Row], start: int, stamp: int | None) -> int:
    """The first row from `start` with a value in it, or with nothing but missing-value markers.

    Serial numbers and the like have no stamp, and rows of words still follow them.
    """
    stamped = next((i for i in range(start, len(rows)) if _is_stamped(rows[i], stamp)), start)
    worded = [i for i in range(start, stamped) if rows[i] and not any(map(is_data, rows[i]))]
    for index in range(worded[-1] if worded else start, len(rows)):
        row = rows[index]
        if row and all(re.fullmatch("--+|==+", cell) for cell in row):
            continue  # a rule under the names
        one_is_a_unit = row[:1] != ["1"] or _is_units(row)  # that of a ratio
        cells = [cell for cell in row if cell not in ("", "-")]
        values = [cell for cell in cells if cell != "1" or not one_is_a_unit]
        if any(map(is_data, values)) or (cells and all(map(is_marker, values))):
            return index
    return len(rows)


def _telling_names(
    top: Sequence[Row], header: int, width: int, stamp: int | None
) -> tuple[int, list[str]]:
    """The row that tells the columns apart, or else the names that several rows make together."""
    given = top[header]
    rivals = [
        index
        for index, row in enumerate(top)
        if len(row) >= width and all(row[1:]) and _are_distinct(row) and not _is_units(row)
    ]
    rivals = [index for index in rivals if not any(map(is_data, top[index]))]
    timed = [i for i in rivals if stamp is not None and mentions(top[i][stamp], TIME)]
    is_title = len(given) > width or any(map(is_data, given))
    if header in timed or (_are_distinct(given) and not (is_title and timed)):
        return header, list(given)
    if better := timed or rivals:
        return better[0], list(top[better[0]])
    if (
        header
        and any(map(is_data, given))
        and _are_distinct(top[header - 1])
        and len(top[header - 1]) >= max(width - 1, 2)
    ):
        return header - 1, list(top[header - 1])  # such as a count of the values under each tag
    near = [i for i in range(max(header - 2, 0), len(top)) if top[i] and not _is_units(top[i])]
    for count in range(2, _MOST_NAME_ROWS + 1):
        for indices in itertools.combinations(near[:8], count):
            names = _stacked([top[index] for index in indices], width)
            if header in indices and _are_distinct(names):
                return indices[-1], names
    return header, list(given)


def _stacked(rows: Sequence[Row], width: int) -> list[str]:
    """An empty cell above the last row goes on from its left, as a merged one does."""
    padded = [[*row, *[""] * (width - len(row))] for row in rows]
    for row in padded[:-1]:
        for at in range(1, len(row)):
            row[at] = row[at] or row[at - 1]
    columns = zip(*padded, strict=False)
    return [" ".join(dict.fromkeys(filter(None, column))) for column in columns]


def _aligned(names: list[str], fields: int, width: int, stamp: int | None) -> list[str]:
    if names[:1] == ["#"] and len(names) == width + 1 and stamp != 1:
        return names[1:]
    names = [name.removeprefix("# ") for name in names[:1]] + names[1:]
    if len(names) < width <= fields:
        return names + [""] * (width - len(names))
    # R and pandas may leave the column of row labels without a name.
    if len(names) == width - 1 and stamp is not None and stamp <= 1:
        return ["", *names] if mentions(names[0], TIME) == (stamp == 1) else names
    return names


def _are_distinct(row: Row) -> bool:
    names = [cell for cell in row if cell]
    return len(set(names)) == len(names)


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row[1:] if cell]
    units = [cell for cell in cells if _UNIT.fullmatch(cell)]
    return bool(cells) and 2 * len(units) >= len(cells)
