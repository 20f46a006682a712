"""From a study to a dataset folder."""

import hashlib
import json
import math
from importlib import metadata
from pathlib import Path
from typing import Any

from faultbank.datasets import shards
from faultbank.datasets.dataset import Dataset, shard_name
from faultbank.datasets.executors import Executor
from faultbank.datasets.identification import Identified, identify
from faultbank.datasets.log_source import LogSource
from faultbank.datasets.plant_source import PlantSource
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
    study, subject, target = source.study, source.subject, Place.of(out)
    target.check_replaceable("dataset")
    files = dict(zip(("subject.json", "subject.npz"), pack(subject), strict=True))
    place = target.unfinished(_recipe(source, files))
    run_values = subject.rows * subject.layout.width * (len(subject.layout.signals) + 8)
    per_shard = max(_VALUES_PER_SHARD // run_values, 2)
    indices = range(math.ceil(source.runs / per_shard))

    job = source, place, per_shard
    written = list(executor.map("Making runs", _write_runs, job, indices))
    digests = {shard_name("runs", index): file for index, (file, _) in enumerate(written)}
    details: dict[str, Any] = {
        "study": study.model_dump(mode="json", by_alias=True, exclude_none=True),
        "seed": study.seed,
        "content_hash": digest("".join(content for _, content in written).encode()),
        "runs": source.runs,
        "logged_runs": len(source.stretches) if isinstance(source, LogSource) else 0,
        "shards": len(indices),
    }
    digests |= _write_all(place, files)
    dataset = Dataset(place, json.loads(manifest_bytes("dataset", digests, **details)))

    executor.report("Identifying", 0, 1)
    identified = identify(study, dataset)
    executor.report("Identifying", 1, 1)
    digests |= _write_all(
        place, dict(zip(("banks.json", "banks.npz"), pack(identified), strict=True))
    )
    features = executor.map("Filtering runs", _write_features, (dataset, identified), indices)
    digests |= {shard_name("features", index): file for index, file in enumerate(features)}
    place.write(MANIFEST, manifest_bytes("dataset", digests, **details))
    place.publish(target, "dataset")
    return Dataset.open(target.url)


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


def _write_all(place: Place, files: dict[str, bytes]) -> dict[str, str]:
    for name, content in files.items():
        place.write(name, content)
    return {name: digest(content) for name, content in files.items()}


def _write_runs(job: tuple[Source, Place, int], index: int) -> tuple[str, str]:
    source, place, per_shard = job
    name = shard_name("runs", index)
    if not place.has(name):
        numbers = range(index * per_shard, min((index + 1) * per_shard, source.runs))
        place.write(name, shards.encode_runs([source.run(n) for n in numbers], source.subject))
    content = place.read(name)
    return digest(content), shards.content_hash(content)


def _write_features(job: tuple[Dataset, Identified], index: int) -> str:
    dataset, identified = job
    name, subject = shard_name("features", index), dataset.subject
    if not dataset.place.has(name):
        runs = dataset.runs(index)
        residuals = [identified.residuals(run, subject, dataset.manifest["seed"]) for run in runs]
        names = identified.channel_names(subject)
        dataset.place.write(name, shards.encode_features(runs, residuals, names, subject))
    return digest(dataset.place.read(name))
