"""A build on a server. The files are read here and sent as one upload, which the server imports as a whole."""

import time
from collections.abc import Iterator
from typing import Any

from annservice.bulk.target import Target
from annservice.bulk.watching import Watcher
from annservice.formats import Metadata, Source
from annservice.formats.readers import frames
from annservice.model.records import Batch
from annservice.model.wire import error_from_json

_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 0.5


def upload(
    database: Any,
    target: Target,
    first: Source,
    batches: Iterator[Batch],
    asked: dict[str, Any],
    watcher: Watcher,
) -> None:
    """The settings that were `asked` for go as options, and those of an export go with its rows."""
    settings = dict(asked) if target.create else {}
    if projection := settings.get("projection"):
        settings["projection"] = f"{projection['kind']}:{projection['dim']}"
    recorded = first.metadata or Metadata(0)
    projected = recorded.projections
    fields = target.fields and {
        name: each | ({"projection": projected.get(name)} if "projection" in each else {})
        for name, each in target.fields.items()
    }
    others = recorded.settings | {"embed": target.embed} if target.embed else recorded.settings
    metadata = Metadata(target.dim, target.metric, recorded.projection, fields, others)
    job = database.upload(target.name, frames.encode(batches, metadata, first.sparse), "frames", **settings)
    pause = _FIRST_PAUSE
    while job.state == "running":
        watcher.waiting(job.progress)
        time.sleep(pause)
        job, pause = database.job(job.id), min(2 * pause, _LONGEST_PAUSE)
    if job.error is not None:
        raise error_from_json(job.error)
