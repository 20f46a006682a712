"""A dataset folder, read one shard at a time."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.datasets import shards
from faultbank.datasets.run import Run, Subject
from faultbank.storage.atomic import recover
from faultbank.storage.manifest import read_checked, read_manifest
from faultbank.storage.place import Place
from faultbank.storage.tree import Value, unpack
from faultbank.studies.study import Study
from faultbank.studies.study_file import build_study

_REMEMBERED_SHARDS = 24  # about 100 MB
_DATA_SECTIONS = "logs", "plant", "equations", "faults", "dataset"


def shard_name(folder: str, index: int) -> str:
    return f"{folder}/part-{index:07d}.parquet"


@dataclass(frozen=True)
class Dataset:
    place: Place
    manifest: dict[str, Any]

    @classmethod
    def open(cls, location: str | Path) -> "Dataset":
        place = Place.of(location)
        if place.is_local:
            recover(Path(place.url))
        return cls(place, read_manifest(place.read, location, "dataset"))

    @cached_property
    def subject(self) -> Subject:
        return self.stored(Subject, "subject")

    @cached_property
    def study(self) -> Study:
        return build_study(self.manifest["study"], f"the study in {self.place}")

    def completing(self, study: Study) -> Study:
        """The study, with the settings of the data as they were when this was made."""
        made = self.study
        kinds = {getattr(own.plant, "kind", None) for own in (study, made)}
        other_equations = study.equations != made.equations
        if other_equations or len(kinds) > 1:
            how = "with other [equations]" if other_equations else "for another plant"
            raise InputError(
                f"{self.place} was made {how}, by the study '{made.name}'. "
                "Leave --dataset out, or generate one from this study."
            )
        sections = {key: getattr(made, key) for key in _DATA_SECTIONS}
        seed = None if made.data_seed == study.seed else made.data_seed
        sections["dataset"] = made.dataset.model_copy(update={"seed": seed})
        return study.model_copy(update=sections)

    def check_settings(self, study: Study, keys: Iterable[str]) -> None:
        """Refuse those of the study's `keys` that would have made other data."""
        asked, made = (
            own.model_dump(mode="json", by_alias=True) for own in (study, self.completing(study))
        )
        made["dataset"] |= {
            "seed": self.study.data_seed,
            "runs": self.study.dataset.runs or self.manifest["runs"],
        }
        for key in keys:
            if _value_at(asked, key) != _value_at(made, key):
                raise InputError(
                    f"{key} decides the data, and {self.place} was made with another value. "
                    "Leave --dataset out, or generate one with this setting."
                )

    @property
    def shards(self) -> range:
        return range(self.manifest["shards"])

    @property
    def has_banks(self) -> bool:
        """Those of format 1 are of a method that no longer trains."""
        return "banks.json" in self.manifest["files"] and self.manifest["format"] > 1

    def runs(self, shard: int) -> list[Run]:
        """Those of the first shards, which most stages read, are decoded once. Change none."""
        if (runs := self._decoded.get(shard)) is None:
            runs = self._shard(shard)
            if shard < _REMEMBERED_SHARDS:
                self._decoded[shard] = runs
        return runs

    def _shard(self, index: int) -> list[Run]:
        return shards.decode_runs(self.read(shard_name("runs", index)), self.subject)

    @cached_property
    def _decoded(self) -> dict[int, list[Run]]:
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Dataset, (self.place, self.manifest)

    def every_run(self) -> Iterator[Run]:
        for shard in self.shards:
            yield from self.runs(shard)

    def logged_runs(self) -> Iterator[Run]:
        return itertools.islice(self.every_run(), self.manifest["logged_runs"])

    def features(self, shard: int) -> list[Array]:
        return shards.decode_features(self.read(shard_name("features", shard)), self.subject)

    def stored(self, kind: type[Value], stem: str) -> Value:
        text, archive = self.read(f"{stem}.json"), self.read(f"{stem}.npz")
        return unpack(kind, text, archive, self.manifest["format"])

    def read(self, name: str) -> bytes:
        return read_checked(self.place.read, self.place, self.manifest, name)


def _value_at(values: Any, key: str) -> Any:
    try:
        for part in key.split("."):
            values = values[int(part) if isinstance(values, list) else part]
    except (LookupError, TypeError):
        return None
    return values
