"""One `CollectionManager` for each data folder of this process, open until its last connection is closed.

Read-only connections share one of their own.
"""

import threading
from pathlib import Path

from annservice.core.concurrency.forking import after_fork
from annservice.store.manager import CollectionManager, StorageFactory
from annservice.store.read_only.manager import ReadOnlyManager

_shares: dict[CollectionManager, set["Share"]] = {}
# Re-entrant, because the collector can close a forgotten connection at any point.
_lock = threading.RLock()


class Share:
    """One connection's claim on a manager, which is opened unless this process has one for the folder."""

    def __init__(self, path: Path | None, file_storage: StorageFactory, read_only: bool) -> None:
        kind = ReadOnlyManager if read_only else CollectionManager
        self.manager = (
            CollectionManager(None, file_storage) if path is None else self._join(kind, path, file_storage)
        )
        try:
            self.manager.check_locked()
        except BaseException:
            self.give_up()
            raise

    def give_up(self) -> None:
        """Close the manager if no other share is left. It may be called again."""
        with _lock:
            others = _shares.get(self.manager, set())
            others.discard(self)
            is_last = not others
        if is_last and not self.manager.forked:
            _close(self.manager)

    def give_up_forgotten(self) -> None:
        """For a connection that was dropped unclosed: no merge may go on once another can take the folder."""
        if threading.current_thread() is threading.main_thread():
            self.give_up()
        else:
            # The collector may have stopped one of the very threads that closing waits for.
            threading.Thread(target=self.give_up, name="annservice-close").start()

    def _join(
        self, kind: type[CollectionManager], path: Path, file_storage: StorageFactory
    ) -> CollectionManager:
        while True:
            with _lock:
                manager = next(
                    (m for m in list(_shares) if type(m) is kind and m.serves(path, file_storage)), None
                )
                if manager is None:
                    manager = kind(path, file_storage)
                    _shares[manager] = {self}
                    return manager
                if (shares := _shares.get(manager, set())) or manager.forked:
                    shares.add(self)
                    return manager
            # Its last connection is closing it. Wait for that, and open the folder anew.
            _close(manager)

    @classmethod
    def _leave_all_to_parent(cls) -> None:
        global _lock
        _lock = threading.RLock()
        for manager in [each for each in _shares if not isinstance(each, ReadOnlyManager)]:
            manager.leave_to_parent()
            # SQLite would give a new connection the parent's stale index of a log, so such a folder stays refused.
            if not manager.inherited_catalogs:
                del _shares[manager]


def _close(manager: CollectionManager) -> None:
    manager.close()
    with _lock:
        _shares.pop(manager, None)


after_fork(Share._leave_all_to_parent)
