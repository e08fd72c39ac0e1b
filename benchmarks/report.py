"""How benchmarks print: Markdown tables on standard output, progress on standard error."""

import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("|", " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)), "|")
    print(flush=True)


def progress(message: str) -> None:
    print(time.strftime("%H:%M:%S"), message, file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Check:
    """A measured figure, and the floor or the ceiling that is its target, if it has one."""

    what: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    def row(self) -> list[str]:
        if self.at_least is not None:
            target, met = f"≥ {self.at_least:.4g}", self.value >= self.at_least
        elif self.at_most is not None:
            target, met = f"≤ {self.at_most:.4g}", self.value <= self.at_most
        else:
            return [self.what, f"{self.value:.4g}", "", ""]
        return [self.what, f"{self.value:.4g}", target, "yes" if met else "NO"]


def print_checks(checks: Iterable[Check]) -> None:
    print_table(["measure", "value", "target", "met"], [check.row() for check in checks])
