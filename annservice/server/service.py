"""What the routes share: the database, once it is ready, and the pools that work on it."""

from contextlib import suppress
from typing import TYPE_CHECKING

from annservice.cluster import open_cluster
from annservice.core.errors import Corrupt, Error, Unavailable
from annservice.kernels import readiness
from annservice.server.http.bodies import BodyReader
from annservice.server.http.pools import Pool
from annservice.server.logs import log
from annservice.server.settings import IN_MEMORY, ServerSettings
from annservice.store import LocalDatabase

if TYPE_CHECKING:
    from annservice.cluster.coordinator.database import ClusterDatabase

# Writers mostly wait for the disk, and those that wait together share one sync.
_WRITE_THREADS = 8
_LONG_THREADS = 2


class Service:
    def __init__(self, settings: ServerSettings, read_only: bool = False) -> None:
        self.settings, self._read_only = settings, read_only
        self.ready = False
        # Each worker has its share of this queue. Only the writer uses the others.
        threads, places = (-(-whole // settings.workers) for whole in (settings.threads, settings.max_queue))
        self.read_pool = Pool("read", max(2, threads), places)
        self.write_pool = Pool("write", _WRITE_THREADS, settings.max_queue)
        self.long_pool = Pool("long", _LONG_THREADS, settings.max_queue)
        self.status_pool = Pool("status", _LONG_THREADS, settings.max_queue)
        self.pools = (self.read_pool, self.write_pool, self.long_pool, self.status_pool)
        self.body_reader = BodyReader(settings.body_timeout)
        self.cluster: ClusterDatabase | None = None
        self._database: LocalDatabase | None = None

    @property
    def database(self) -> LocalDatabase:
        self.check_ready()
        assert self._database is not None
        return self._database

    def check_ready(self) -> None:
        if not self.ready:
            raise Unavailable("The server is opening its data. Try again when /readyz says 200.")

    def open(self) -> None:
        """Open the data, and load the kernels if they are compiled."""
        if options := self.settings.cluster:
            self._database = self.cluster = open_cluster(self.settings.data, options)
        else:
            self._database = LocalDatabase(
                None if self.settings.data == IN_MEMORY else self.settings.data, read_only=self._read_only
            )
        readiness.prepare()
        if self.cluster:
            _load_onto_workers(self.cluster)
        elif not self._read_only:
            self._database.verify_in_background()
        self.ready = True

    def close(self) -> None:
        """Finish accepted requests and jobs, and let go of the data."""
        for pool in self.pools:
            pool.close()
        if self._database is not None:
            self._database.close()


def _load_onto_workers(cluster: "ClusterDatabase") -> None:
    """They hold only the segments of open collections."""
    for name in cluster.collections():
        try:
            with suppress(Corrupt):  # The store logs it.
                cluster.collection(name)
        except Error as error:
            log.error("Collection %r cannot be opened, and the others are served. %s", name, error)
    with suppress(Unavailable):  # Writes need no workers, and /readyz tells of their absence.
        cluster.wait_until_ready()
