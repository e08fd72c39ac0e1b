"""One `Holder` for each data folder of this process, which stays open until its last connection is closed."""

import os
import threading
from pathlib import Path

from annservice.store.holder import Holder
from annservice.store.keepers import KeeperFactory

_shares: dict[Holder, set["Share"]] = {}
# Re-entrant, because the collector can close a forgotten connection at any point.
_lock = threading.RLock()


class Share:
    """One connection's claim on a holder, which is opened unless this process has one for the folder."""

    def __init__(self, path: Path | None, keeper: KeeperFactory) -> None:
        self.holder = Holder(None, keeper) if path is None else self._join(path, keeper)
        try:
            self.holder.check_held()
        except BaseException:
            self.give_up()
            raise

    def give_up(self) -> None:
        """Close the holder if no other share is left. It may be called again."""
        with _lock:
            others = _shares.get(self.holder, set())
            others.discard(self)
            is_last = not others
        if is_last and not self.holder.forked:
            _close(self.holder)

    def give_up_forgotten(self) -> None:
        """For a connection that was dropped unclosed: no merge may go on once another can take the folder."""
        if threading.current_thread() is threading.main_thread():
            self.give_up()
        else:
            # The collector may have stopped one of the very threads that closing waits for.
            threading.Thread(target=self.give_up, name="annservice-close").start()

    def _join(self, path: Path, keeper: KeeperFactory) -> Holder:
        while True:
            with _lock:
                holder = next((held for held in list(_shares) if held.holds(path, keeper)), None)
                if holder is None:
                    holder = Holder(path, keeper)
                    _shares[holder] = {self}
                    return holder
                if (shares := _shares.get(holder, set())) or holder.forked:
                    shares.add(self)
                    return holder
            # Its last connection is closing it. Wait for that, and open the folder anew.
            _close(holder)


def _close(holder: Holder) -> None:
    holder.close()
    with _lock:
        _shares.pop(holder, None)


def _after_fork() -> None:
    global _lock
    _lock = threading.RLock()
    for holder in list(_shares):
        holder.leave_to_parent()
        # SQLite would give a new connection the parent's stale index of a log, so such a folder stays refused.
        if not holder.inherited_catalogs:
            del _shares[holder]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
