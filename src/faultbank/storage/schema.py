"""The names under which each format stores its records, whatever the code calls them today.

A format's table is the file formatN.toml beside this one.
"""

import tomllib
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import resources
from typing import Any

FORMAT = 3


@dataclass(frozen=True)
class Record:
    tag: str
    holder: str  # the class that holds it
    fields: dict[str, str]  # from each stored name to the attribute that holds it, in order
    implied: dict[str, Any] = field(default_factory=dict)  # attributes that it did not yet store


@dataclass(frozen=True)
class Schema:
    records: dict[str, Record]  # by tag

    def record_of(self, value: object) -> Record:
        return self._by_holder[type(value).__name__]

    @cached_property
    def _by_holder(self) -> dict[str, Record]:
        return {record.holder: record for record in self.records.values()}


@cache
def schema(version: int = FORMAT) -> Schema:
    file = resources.files(__package__) / f"format{version}.toml"
    table = tomllib.loads(file.read_text("utf-8"))
    records, implied = {}, table.pop("implied", {})
    for tag, (holder, names) in table.items():
        pairs = (name.partition("=") for name in names.split())
        fields = {stored: attribute or stored for stored, _, attribute in pairs}
        records[tag] = Record(tag, holder, fields, implied.get(tag, {}))
    return Schema(records)
