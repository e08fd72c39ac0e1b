"""A data folder together with the cluster that works on it."""

import threading
import weakref
from pathlib import Path
from typing import Any

from annservice.cluster.coordinator.cluster import Cluster
from annservice.cluster.coordinator.storage import ClusterStorage
from annservice.cluster.options import ClusterOptions
from annservice.core.dense.builder import DenseCodec
from annservice.core.errors import Unavailable
from annservice.core.segments.storage import Codec, FileStorage
from annservice.store import LocalDatabase


class ClusterDatabase(LocalDatabase):
    """It opens without waiting for a scheduler or workers, and takes writes without them. It must be closed."""

    def __init__(self, path: Path, options: ClusterOptions) -> None:
        super().__init__(path, self._new_storage)
        self._lock = threading.Lock()
        self._storages: weakref.WeakSet[ClusterStorage] = weakref.WeakSet()
        try:
            self.cluster = Cluster(options, self.scratch_folder())
        except BaseException:
            super().close()
            raise

    def wait_until_ready(self) -> None:
        """For the workers to start, and to open the segments of the collections that are open."""
        self.cluster.wait_for_workers()
        self.cluster.run(self.cluster.membership.until(lambda: not self._count_unloaded()))

    def status(self) -> dict[str, Any]:
        """Counts only, since anyone may ask whether a server is ready."""
        workers, unloaded = len(self.cluster.membership.ready()), self._count_unloaded()
        return {
            "can_search": workers > 0 and unloaded == 0,
            "scheduler": self.cluster.membership.scheduler_problem is None,
            "workers": workers,
            "unheld_segments": unloaded,
        }

    def check_ready(self) -> dict[str, Any]:
        """The status, if every search could be answered now."""
        status = self.status()
        if not status["can_search"]:
            raise Unavailable(
                f"Workers ready: {status['workers']}. Segments that none holds: {status['unheld_segments']}. "
                "The log and each collection's info say more."
            )
        return status

    def close(self) -> None:
        try:
            super().close()
        finally:
            self.cluster.close()

    def _new_storage(self, codec: Codec[Any], folder: Path) -> FileStorage[Any]:
        # Workers search only dense segments.
        if not isinstance(codec, DenseCodec):
            return FileStorage(codec, folder)
        storage = ClusterStorage(self.cluster, codec, folder)
        with self._lock:
            self._storages.add(storage)
        return storage

    def _count_unloaded(self) -> int:
        with self._lock:
            storages = list(self._storages)
        return sum(storage.count_unloaded() for storage in storages)
