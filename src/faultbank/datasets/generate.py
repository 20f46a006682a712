"""From a study to a dataset folder."""

import hashlib
import json
import math
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

from faultbank.datasets import shards
from faultbank.datasets.dataset import Dataset, shard_name
from faultbank.datasets.executors import Executor
from faultbank.datasets.identification import Identified, identify
from faultbank.datasets.log_source import LogSource
from faultbank.datasets.plant_source import PlantSource
from faultbank.datasets.run import Run, Subject
from faultbank.storage.atomic import MANIFEST
from faultbank.storage.manifest import digest, manifest_bytes
from faultbank.storage.place import Place
from faultbank.storage.tree import pack
from faultbank.studies.study import Study

Source = LogSource | PlantSource
_VALUES_PER_SHARD = 500_000


def open_source(study: Study) -> Source:
    return PlantSource(study) if study.logs is None else LogSource.read(study)


def generate(source: Source, out: str | Path, executor: Executor) -> Dataset:
    """Shards that an interrupted call finished are kept, and `out` appears only when all are."""
    (target := Place.of(out)).check_replaceable("dataset")
    files = _packed("subject", source.subject)
    with target.unfinished(_recipe(source, files)) as place:
        _write_dataset(source, files, place, executor)
        place.publish(target, "dataset")
    return Dataset.open(target.url)


def _write_dataset(
    source: Source, files: dict[str, bytes], place: Place, executor: Executor
) -> None:
    job, indices = (source, place), range(_shard_count(source))
    written = list(executor.map("Making runs", _write_runs, job, indices))
    digests = {shard_name("runs", index): file for index, (file, _) in enumerate(written)}
    details = _details(source, [content for _, content in written])
    digests |= _write_all(place, files)
    dataset = Dataset(place, json.loads(manifest_bytes("dataset", digests, **details)))

    executor.report("Identifying", 0, 1)
    identified = identify(source.study, dataset)
    executor.report("Identifying", 1, 1)
    digests |= _write_all(place, _packed("banks", identified))
    features = executor.map("Filtering runs", _write_features, (dataset, identified), indices)
    digests |= {shard_name("features", index): file for index, file in enumerate(features)}
    place.write(MANIFEST, manifest_bytes("dataset", digests, **details))


@dataclass(frozen=True)
class UnwrittenDataset(Dataset):
    """The runs that `generate` would write, each shard made when it is read. It has no banks."""

    source: LogSource

    @classmethod
    def of(cls, source: LogSource) -> "UnwrittenDataset":
        contents = [shards.checksum_of(_runs(source, k)) for k in range(_shard_count(source))]
        manifest = json.loads(manifest_bytes("dataset", {}, **_details(source, contents)))
        return cls(Place.of("the dataset"), manifest, source)

    @cached_property
    def subject(self) -> Subject:
        return self.source.subject

    def _shard(self, index: int) -> list[Run]:
        return _runs(self.source, index)

    def __reduce__(self) -> tuple[Any, ...]:
        return UnwrittenDataset, (self.place, self.manifest, self.source)


def _runs_per_shard(subject: Subject) -> int:
    run_values = subject.rows * subject.layout.width * (len(subject.layout.signals) + 8)
    return max(_VALUES_PER_SHARD // run_values, 2)


def _shard_count(source: Source) -> int:
    return math.ceil(source.runs / _runs_per_shard(source.subject))


def _runs(source: Source, shard: int) -> list[Run]:
    count = _runs_per_shard(source.subject)
    return [source.run(n) for n in range(shard * count, min((shard + 1) * count, source.runs))]


def _details(source: Source, contents: list[str]) -> dict[str, Any]:
    """For the manifest. `contents` are the checksums of each shard's values."""
    return {
        "study": source.study.as_plain(),
        "seed": source.study.data_seed,
        "content_hash": digest("".join(contents).encode()),
        "runs": source.runs,
        "logged_runs": len(source.stretches) if isinstance(source, LogSource) else 0,
        "shards": len(contents),
    }


def _recipe(source: Source, subject_files: dict[str, bytes]) -> str:
    """Differs whenever the runs could, so that unfinished work is resumed only by its own study."""
    checksum = hashlib.sha256(
        (metadata.version("faultbank") + source.study.model_dump_json()).encode()
    )
    for content in subject_files.values():
        checksum.update(content)
    logged = source.stretches if isinstance(source, LogSource) else []
    for run in logged or map(source.run, range(min(source.runs, 20))):
        for array in (run.log.time, run.log.values, run.labels.fault, run.labels.size):
            checksum.update(array.tobytes())
    return checksum.hexdigest()[:12]


def _packed(stem: str, value: object) -> dict[str, bytes]:
    """The files that `Dataset.stored` reads."""
    return dict(zip((f"{stem}.json", f"{stem}.npz"), pack(value), strict=True))


def _write_all(place: Place, files: dict[str, bytes]) -> dict[str, str]:
    for name, content in files.items():
        place.write(name, content)
    return {name: digest(content) for name, content in files.items()}


def _write_runs(job: tuple[Source, Place], index: int) -> tuple[str, str]:
    source, place = job
    name = shard_name("runs", index)
    if not place.has(name):
        place.write(name, shards.encode_runs(_runs(source, index), source.subject))
    content = place.read(name)
    return digest(content), shards.content_hash(content)


def _write_features(job: tuple[Dataset, Identified], index: int) -> str:
    dataset, identified = job
    name, subject = shard_name("features", index), dataset.subject
    if not dataset.place.has(name):
        runs = dataset.runs(index)
        residuals = [identified.residuals(run, dataset) for run in runs]
        names = identified.channel_names(subject)
        dataset.place.write(name, shards.encode_features(runs, residuals, names, subject))
    return digest(dataset.place.read(name))
