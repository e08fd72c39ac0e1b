"""The `annservice` command. Commands import what they need when they run, so that `--help` is quick."""

import atexit
import gc
import signal
import sys
from collections.abc import Callable
from typing import Annotated, NoReturn

import typer

from annservice.cli import demo, files, queries, reducing, serve, sizing
from annservice.cli.maintenance import backup, check, drop, get, info, list_collections
from annservice.cli.output import say
from annservice.core.errors import Error
from annservice.version import __version__

_PANELS: dict[str, list[Callable[..., None]]] = {
    "Serve": [serve.serve, demo.demo],
    "Build and search": [files.build, files.export, queries.search, get, queries.audit],
    "Look after collections": [list_collections, info, drop, check, backup],
    "Project": [sizing.min_dim, reducing.project, reducing.lowrank, sizing.distortion],
}

app = typer.Typer(
    help="Nearest-neighbour search that takes (ε, δ) and keeps the promise.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _panel, _commands in _PANELS.items():
    for _command in _commands:
        app.command("list" if _command is list_collections else None, rich_help_panel=_panel)(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"annservice {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main() -> None:
    """Exits with 0, with 1 for a failure, or with 2 for a wrong call."""
    # Nearly all objects belong to modules. Searching them for garbage would take a fifth of a short command's time.
    gc.set_threshold(*gc.get_threshold()[:2], 100)
    atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Unwinding lets a terminated command remove its temporary files.
    usual = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        app(prog_name="annservice")
    except Error as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}.")
    except MemoryError:
        _fail("There is not enough memory. Free some, or work on less data at a time.")
    finally:
        signal.signal(signal.SIGTERM, usual)


def _fail(message: str) -> NoReturn:
    say(f"Error: {message}")
    sys.exit(1)
