"""Reading an uploaded file in a process of its own.

The native libraries for Parquet and HDF5 can abort, hang or exhaust memory on a damaged file, which must not
take a server with it. Parsing text there also keeps the interpreter lock free for searches. The pickles on the
pipes are made by these two ends alone, and never come from a file.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

from annservice.core.errors import Error, TooLarge
from annservice.core.segment_files import file_errors
from annservice.formats.inputs import Input
from annservice.formats.source import BadRow, Chunk, Source

_MAX_MEMORY = 4 << 30
_MAX_STEP_SECONDS = 900
_PROGRAM = "from annservice.formats.isolation import answer; answer()"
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
)


def read(file: Input) -> Source:
    # The child must find the same packages, and none in whatever folder the server was started in.
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",
    }
    scratch = file.temporary().parent
    child = file.resources.enter_context(
        subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            # Ctrl-C is for the server, which finishes its jobs.
            start_new_session=True,
        )
    )
    file.resources.callback(child.kill)

    def send(message: object) -> None:
        assert child.stdin is not None
        with suppress(BrokenPipeError):
            _send(child.stdin, message)

    def receive() -> Any:
        assert child.stdout is not None
        try:
            message = pickle.load(child.stdout)
        except (EOFError, pickle.UnpicklingError):
            raise file.invalid(
                f"crashed or stalled the {file.format} reader, so it is probably damaged. Save it again."
            ) from None
        if isinstance(message, Error):
            raise message
        item, file.format, file.progress, file.notes[:] = message
        return item

    def chunks() -> Iterator[Chunk | BadRow]:
        send(source.dim)
        while (chunk := receive()) is not None:
            yield chunk

    options = replace(file.options, format=file.format, max_expanded_bytes=file.limit)
    send((file.path.absolute(), file.name, options, scratch.absolute()))
    source = Source(file, chunks=chunks, **receive())
    return source


def answer() -> None:
    """The child's side."""
    from annservice.formats.reading import open_vectors

    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    # Whatever a library prints must stay out of the replies.
    os.dup2(2, 1)
    _limit_memory()
    path, name, options, scratch = pickle.load(requests)

    def reply(item: object) -> None:
        _allow(0)
        _send(replies, (item, source.file.format, source.progress, source.file.notes))

    with suppress(BrokenPipeError, EOFError):
        try:
            _allow(_MAX_STEP_SECONDS)
            with (
                file_errors("read the upload"),
                open_vectors(path, options, name=name, scratch=scratch) as source,
            ):
                reply({field: getattr(source, field) for field in _SENT})
                source.dim = pickle.load(requests)
                _allow(_MAX_STEP_SECONDS)
                for chunk in source.chunks():
                    reply(chunk)
                    _allow(_MAX_STEP_SECONDS)
                reply(None)
        except Error as error:
            _send(replies, error)
        except MemoryError:
            _send(
                replies,
                TooLarge(f"{name} takes over 4 GiB of memory to read. Split it, or use `build --url`."),
            )


def _send(pipe: IO[bytes], message: object) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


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
