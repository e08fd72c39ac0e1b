"""Embedded collections: fields, ids, payloads and filters, in memory or in a folder.

The modules beside the subfolders, from the caller's side inwards:

    database, collection            the interface; a handle knows only a name
    sharing, manager, names         one manager for each folder, which creates, opens and drops collections
    cache, holds                    which collections are open, and what keeps them so
    jobs, notes                     long work in the background, and what readers report to the writer
    editing, altering               the calls that change points, and those that change fields
    importing, spooling             whole imports, built straight into segments
    open_collection                 one collection's write lock, serials and present snapshot
    indexing, patching              its payload indexes, kept in step with writes and merges
    snapshot, id_table, growing     what a call reads: fields, ids and payloads of one moment
    limits                          the bounds on one answer
"""

from annservice.store.collection import LocalCollection
from annservice.store.database import LocalDatabase

__all__ = ["LocalCollection", "LocalDatabase"]
