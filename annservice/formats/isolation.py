"""Reading an uploaded file in a process of its own.

The native libraries for Parquet and HDF5 can abort, hang or exhaust memory on a damaged file, which must not
take a server with it. Parsing text there also keeps the interpreter lock free for searches. The pickles on the
pipes are made by these two ends alone, and never come from a file.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

from annservice.core.errors import Error
from annservice.formats.inputs import Input
from annservice.formats.source import BadRow, Chunk, Source

_PROGRAM = "from annservice.formats.child import answer; answer()"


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
            send_to(child.stdin, message)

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
    send((file.path.absolute(), file.name, options, scratch.absolute(), file.has_vectors, file.fields))
    source = Source(file, chunks=chunks, **receive())
    return source


def send_to(pipe: IO[bytes], message: object) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()
