"""Results go to standard output, and messages and progress to standard error. Users' text stays text."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import orjson
from rich.cells import cell_len

# Control characters, line separators, marks that reorder text, and bytes of a file name that are not text.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def escaped(text: str) -> str:
    r"""Text that cannot steer a terminal. The escapes are JSON's.

    >>> print(escaped("\x1b[2Jé"))
    \u001b[2Jé
    """
    return _UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def counted(count: int, one: str, many: str | None = None) -> str:
    return f"{count:,} {one if count == 1 else many or f'{one}s'}"


def shortened(value: object, most: int) -> str:
    """As JSON, of at most so many characters."""
    text = orjson.dumps(value).decode()
    return text if len(text) <= most else f"{text[: most - 1]}…"


def say(message: str) -> None:
    print(escaped(message), file=sys.stderr)


def print_json(document: object) -> None:
    """One line, in UTF-8 whatever the terminal's encoding."""
    line = escaped(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY).decode())
    sys.stdout.flush()
    sys.stdout.buffer.write(f"{line}\n".encode())


class Table:
    """Aligned columns, printed in as many instalments as the rows come in. Nothing is cut or wrapped."""

    def __init__(self, header: Sequence[str]) -> None:
        self._pending = [list(header)]
        self._widths = [0] * len(header)

    def print(self, rows: Iterable[Sequence[object]]) -> None:
        lines = self._pending + [[escaped(str(cell)) for cell in row] for row in rows]
        self._pending = []
        for line in lines:
            self._widths = list(map(max, self._widths, map(cell_len, line)))
        for line in lines:
            cells = zip(line, self._widths, strict=True)
            print("  ".join(cell + " " * (width - cell_len(cell)) for cell, width in cells).rstrip())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    Table(header).print(rows)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float | None], None]]:
    """Gives `show(stage, share done or None)`. The bar appears on a terminal only."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True, soft_wrap=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    with Progress(
        *columns,
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    ) as bar:

        def show(stage: str, share: float | None) -> None:
            stage = escaped(stage)
            if not bar.tasks or bar.tasks[0].description != stage:
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(stage, total=None if share is None else 1)
            bar.update(bar.task_ids[0], completed=share)

        yield show
