"""Columns that rate the values beside them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.logs import opc_status
from faultbank.logs.cells import Cells
from faultbank.logs.names import QUALITY, STATUS, VALIDITY, VALUE, is_only, mentions, stem, words
from faultbank.logs.options import NONE

RATINGS = QUALITY | VALIDITY | STATUS
_GOOD = re.compile(
    r"\W*(good|ok\b|valid|normal|uncertain|questionable|substitut|reliable|overrid|alarm|unacked"
    r"|gut|gültig|(g|true|yes)$)"
)
_BAD = re.compile(
    r"bad|fault|fail|invalid|error|\bdown\b|stale|null|disabled|unreliable|comm|^not\b|schlecht"
    r"|ungültig|^(b|nok|false|no)$"
)
_ONLY_OF_VALUES = re.compile(r"good|bad|valid|uncertain|\{")  # `fault` may be said of the plant
_MOST_OWN_CODES = 3  # in a scheme that is not OPC's
_OPC_USABLE, _OPC_GOOD = 64, 192  # of OPC DA's byte: uncertain from the first, good from the second
# OPC DA's last usable value and local override, each with its two limit bits, and Sparkplug's stale
# value. None of them is a valid status of OPC UA.
_STALE_OR_FORCED = frozenset(map(str, [*range(68, 72), *range(216, 220), 500]))
_MOST_CODES = 24  # a column with more levels is a measurement


def with_named_ratings(table: Cells) -> Cells:
    """Columns that are all called Quality, each named after the one on its left."""
    names = list(table.names)
    for at, name in enumerate(table.names):
        if at and is_only(name, RATINGS) and table.names.count(name) > 1:
            names[at] = f"{names[at - 1]} {name}"
    return table if names == table.names else table.renamed(names)


@dataclass
class Ratings:
    """Reads qualities a piece at a time.

    Codes below 64 are bad by OPC, but other systems write 0 for good. So they count as OPC's only
    in a log that has also shown a higher one.
    """

    opc: bool = False
    _seen: dict[str, dict[str, None]] = field(default_factory=dict)  # each column's levels so far

    def columns(self, table: Cells, signals: Sequence[str]) -> dict[str, list[str]]:
        """For each column of qualities, those of the `signals` that it rates."""
        chosen = table.options.quality
        if chosen is not None and (chosen != NONE or table.find(NONE)):
            column = table.require(chosen)
            return {column: [name for name in signals if name != column]}
        if chosen == NONE:
            return {}
        ratings = [name for name in table.names if mentions(name, RATINGS)]
        values, rated = [name for name in signals if name not in ratings], {}
        for name in ratings:
            if is_only(name, RATINGS):
                owners = values if len(values) == 1 else []
            else:
                owners = [own for own in values if stem(own, VALUE) == stem(name, RATINGS)]
            if (
                owners
                and name in table.single_names
                and _holds_ratings(table, name, owners[0], self.opc)
            ):
                rated[name] = owners[:1]
        return rated

    def bad(self, table: Cells, columns: Sequence[str]) -> Array:
        """Marks the rows that any of the columns rates as bad."""
        bad, doubtful = np.zeros(len(table), dtype=bool), {}
        for name in columns:
            codes, levels = _levels(table, name)
            seen = self._seen.setdefault(name, {})
            seen |= dict.fromkeys(levels[:_MOST_CODES])
            verdicts = self.of_levels(name, [*levels, *seen], table.options.good)
            if verdicts is None:
                doubtful[name] = list(seen)
            else:
                bad |= np.array([*verdicts[: len(levels)], False])[codes]
        for name, levels in doubtful.items() if len(doubtful) == len(columns) else ():
            if len(levels) > 1:
                raise InputError(
                    f"{table.source}: column '{name}' holds {listing(levels)}, and nothing shows "
                    "which are good. Pass --good with those, or --quality none."
                )
            warn(f"{table.source}: the quality {listing(levels)} is taken as good. See --good.")
        return bad

    def of_levels(self, name: str, levels: list[str], good: Sequence[str]) -> list[bool] | None:
        """Whether each level of a column is bad; None if they leave that open."""
        if good:
            return [level not in set(map(spelt, good)) for level in levels]
        if mentions(name, VALIDITY):
            return [level == "0" or _is_bad(level) for level in levels]
        codes = [int(level) % 2**32 for level in levels if _is_code(level)]
        if len(codes) < len(levels) or not codes:
            unknown = any(not (_GOOD.match(level) or _BAD.search(level)) for level in levels)
            return None if unknown and mentions(name, QUALITY) else [*map(_is_bad, levels)]
        if max(codes) > 0xFFFF or "statuscode" in "".join(words(name)):
            bad = [not opc_status.is_usable(code) for code in codes]
        else:
            self.opc = self.opc or any(map(_shows_opc_da, codes))
            if not self.opc:
                return None
            bad = [code % 256 < _OPC_USABLE for code in codes]
        return [own or is_stale_or_forced(level) for own, level in zip(bad, levels, strict=True)]


def is_stale_or_forced(level: str) -> bool:
    """Whether a quality, as `spelt` gives it, is a code for a value that was not measured now."""
    return level in _STALE_OR_FORCED


def _shows_opc_da(code: int) -> bool:
    return code >= _OPC_GOOD or (code >= _OPC_USABLE and code % 4 == 0)


def _holds_ratings(table: Cells, name: str, owner: str, opc: bool) -> bool:
    """`Status` may well be ON or OFF, and `Air quality` a measurement."""
    levels = _levels(table, name)[1]
    if len(levels) > _MOST_CODES or not levels:
        return False
    if table.options.good:
        return True
    if not all(map(_is_code, levels)):
        known = 2 * sum(bool(_GOOD.match(level) or _BAD.search(level)) for level in levels)
        if mentions(name, QUALITY | VALIDITY):
            return known > len(levels) or is_only(owner, VALUE) or mentions(name, VALIDITY)
        return known > len(levels) and (
            is_only(owner, VALUE) or any(map(_ONLY_OF_VALUES.search, levels))
        )
    codes = {int(level) % 2**32 for level in levels}
    # OPC DA's codes leave their two lowest bits to limits, which are rare.
    are_bytes = all(code <= 0xFF or is_stale_or_forced(str(code)) for code in codes)
    is_da = are_bytes and (
        _OPC_GOOD in codes or (all(c % 4 == 0 for c in codes) and (opc or _OPC_USABLE in codes))
    )
    if is_da or not opc_status.is_good(max(codes)):
        return True
    if not mentions(name, VALIDITY | QUALITY):
        return False
    is_rating = is_only(owner, VALUE) and len(codes) <= _MOST_OWN_CODES
    return is_rating or (codes <= {0, 1} and not is_only(name, RATINGS))


def _levels(table: Cells, name: str) -> tuple[Array, list[str]]:
    """For each row the number of its level, or -1 if it is empty; and the levels."""
    codes, cells = pd.factorize(table.frame[name])
    merged, levels = pd.factorize(pd.Series([spelt(cell) or None for cell in cells], dtype=object))
    return np.r_[merged, -1][codes], list(levels)


def spelt(cell: object) -> str:
    text = str(cell).strip().casefold().removesuffix(".0")
    return str(int(text, 16)) if re.fullmatch("0x[0-9a-f]+", text) else text


def _is_code(level: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,10}", level) is not None


def _is_bad(level: str) -> bool:
    if level.startswith(("good", "uncertain")):
        return opc_status.names_no_reading(level)
    return _BAD.search(level) is not None
