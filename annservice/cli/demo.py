"""`annservice demo`."""

import shutil
import textwrap
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from annservice import server
from annservice.cli.opening import checking_flags
from annservice.cli.output import escaped, print_table, progress_bar, say
from annservice.connection import connect
from annservice.core.errors import Conflict
from annservice.model.records import Answer

_NAME = "python-docs"
_HITS = 3
_EXAMPLES = (
    "run a command and get its output",
    "compress data with gzip",
    "is this a leap year",
    "serialize an object to JSON",
)


def demo(
    texts: Annotated[
        list[str] | None, typer.Argument(help="What to search for.", show_default="a few examples")
    ] = None,
    data: Annotated[
        Path | None, typer.Option(help="Keep the collection in this folder.", show_default="a temporary one")
    ] = None,
    serve: Annotated[bool, typer.Option(help="Afterwards, serve it with the web console.")] = True,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(help="The port; 0 picks a free one.")] = 8000,
) -> None:
    """Index the docstrings of Python's standard library, search them by text, and serve them."""
    with TemporaryDirectory(prefix="annservice-demo-") as temporary:
        folder = data or Path(temporary)
        with checking_flags():
            settings = server.ServerSettings(data=folder, host=host, port=port) if serve else None
        _build_and_search(folder, texts or list(_EXAMPLES))
        if settings:
            say("Open the address below for the console, and search from a point such as json.dumps.")
            say("Ctrl-C stops the server.")
            server.serve(settings)


def _build_and_search(folder: Path, texts: list[str]) -> None:
    from annservice.demo import read_library, store_docstrings

    with connect(folder) as database:
        if _NAME in database.collections():
            raise Conflict(
                f"{folder} has a collection {_NAME} already. Open it with `annservice serve`, "
                f"or remove it with `annservice drop {_NAME}`, passing the same --data."
            )
        with progress_bar() as show:
            show("Reading docstrings", None)
            docs = read_library()
            show("Projecting and indexing", None)
            collection, vocabulary = store_docstrings(database, _NAME, docs)
        projected = collection.info()["settings"]["projection"]["dim"]
        say(
            f"Stored {len(docs):,} docstrings as {_NAME}: bags of {len(vocabulary):,} words, "
            f"randomly projected to {projected:,} dimensions."
        )
        for text in texts:
            print(f'\n"{escaped(text)}"')
            if vector := vocabulary.query(text):
                _print_answer(collection.search(vector, _HITS, explain=True))
            else:
                print("No docstring has any of these words.")
        print(flush=True)


def _print_answer(answer: Answer) -> None:
    assert answer.explain is not None and answer.promise is not None
    room = max(30, shutil.get_terminal_size((110, 0)).columns - 13 - max(len(str(h.id)) for h in answer.hits))
    print_table(
        ["distance", "id", "summary"],
        [
            [
                f"{hit.distance:.3f}",
                hit.id,
                textwrap.shorten((hit.payload or {})["summary"], room, placeholder=" …"),
            ]
            for hit in answer.hits
        ],
    )
    promise, work = answer.promise, answer.explain
    print(
        f"Within {promise.eps:.0%} of the best projected distances with probability {1 - promise.delta:.0%}, "
        f"verifying {work['verified']:,} of {work['points']:,} points."
    )
