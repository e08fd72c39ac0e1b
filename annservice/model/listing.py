"""Every collection's info, as the server and `annservice list` show it."""

from collections.abc import Callable, Iterator

from annservice.core.errors import Error, NotFound
from annservice.model.interface import Database
from annservice.model.records import Info


def infos(
    database: Database, shown: type[Error], info_of: Callable[[str], Info] | None = None
) -> Iterator[Info]:
    """A collection that raises an error of the `shown` kind has only its name and that error."""
    for name in database.collections():
        try:
            yield info_of(name) if info_of else database.collection(name).info()
        except NotFound:
            continue  # It was dropped just now.
        except shown as error:
            yield {"name": name, "error": {"code": error.code, "detail": str(error)}}
