"""Clears away what a crash left of a collection's last transaction."""

from contextlib import suppress
from pathlib import Path

from annservice.core.errors import Error
from annservice.core.segments.storage import SEGMENT_SUFFIX, remove_file
from annservice.store.disk.catalog import FILE_NAME, Catalog


def recover(catalog: Catalog, folder: Path) -> None:
    """Call before any build starts, whose file the catalog would not name either."""
    catalog.in_doubt = (folder / f"{FILE_NAME}-wal").stat().st_size > 0 and not _settle_log(catalog)
    if not catalog.in_doubt:
        named = set(catalog.ledger.segments)
        for path in folder.glob(f"*{SEGMENT_SUFFIX}"):
            if path.stem not in named:
                remove_file(path)


def _settle_log(catalog: Catalog) -> bool:
    """Make sure that the next crash leaves the catalog as it is now. False if the disk does not allow that.

    A commit that was cut off during its sync is in the log, but not in its index. While a reader keeps that index
    alive, SQLite does not read the log anew, and would find the commit only at some later start.
    """
    with suppress(Error):
        # This overwrites it, and unlike a transaction of ours, leaves an earlier format as it is.
        catalog.writer.run(f"PRAGMA user_version = {catalog.writer.value('PRAGMA user_version')}")
        return True
    with suppress(Error):
        return catalog.empty_log()
    return False
