"""The process that `isolation` starts to read an upload."""

import os
import pickle
import signal
import sys
from contextlib import suppress

from annservice.core.errors import Error, TooLarge
from annservice.core.files import file_errors
from annservice.formats.isolation import send_to
from annservice.formats.reading import open_vectors

_MAX_MEMORY = 4 << 30
_MAX_STEP_SECONDS = 900
_SENT = (
    "dim",
    "rows",
    "sparse",
    "open_dim",
    "metadata",
    "foreign_metric",
    "id_column",
    "vector_columns",
    "payload_columns",
    "fields",
    "field_columns",
)


def answer() -> None:
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    # Whatever a library prints must stay out of the replies.
    os.dup2(2, 1)
    _limit_memory()
    path, name, options, scratch, has_vectors, fields = pickle.load(requests)

    def reply(item: object) -> None:
        _allow(0)
        send_to(replies, (item, source.file.format, source.progress, source.file.notes))

    with suppress(BrokenPipeError, EOFError):
        try:
            _allow(_MAX_STEP_SECONDS)
            with (
                file_errors("read the upload"),
                open_vectors(
                    path, options, name=name, scratch=scratch, has_vectors=has_vectors, fields=fields
                ) as source,
            ):
                reply({field: getattr(source, field) for field in _SENT})
                source.dim = pickle.load(requests)
                _allow(_MAX_STEP_SECONDS)
                for chunk in source.chunks():
                    reply(chunk)
                    _allow(_MAX_STEP_SECONDS)
                reply(None)
        except Error as error:
            send_to(replies, error)
        except MemoryError:
            send_to(
                replies,
                TooLarge(f"{name} takes over 4 GiB of memory to read. Split it, or use `build --url`."),
            )


def _limit_memory() -> None:
    """Only Linux enforces this limit, which leaves out mapped files."""
    if sys.platform == "linux":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if soft == resource.RLIM_INFINITY or soft > _MAX_MEMORY:
            resource.setrlimit(resource.RLIMIT_DATA, (_MAX_MEMORY, hard))


def _allow(seconds: int) -> None:
    """End the process after this long, or with 0 never. The signal reaches a library that is stuck, too."""
    if sys.platform != "win32":
        signal.alarm(seconds)
