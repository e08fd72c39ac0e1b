"""Where a sheet of cells starts: its title, its header if it has one, and its first row of data."""

import re
from collections import Counter
from itertools import takewhile
from statistics import mode
from typing import Any, NamedTuple

from annservice.formats.inputs import Input
from annservice.formats.tabular.names import is_label, is_sentence, is_usual, listed
from annservice.formats.tabular.rows import Row
from annservice.formats.tabular.values import as_number, is_absent, is_blank
from annservice.formats.tabular.vectors import is_vector_like

_BODY_ROWS = 8
# So many numbers that count from 0 are no accident.
_SURE_COUNT = 8
# Between spaces, the words of a comment are a header only if some are such as x y z or v0 v1.
_REMARK = re.compile(r"#(?! (?:.* )?(?:x y|(\S*[a-z_])\d+ \1\d+)\b)", re.IGNORECASE)


class Header(NamedTuple):
    """Without a header `row`, columns are named by their number. Data starts with the row numbered `start`."""

    names: list[str]
    row: Row | None
    start: int


def find_header(file: Input, sample: list[Row], decimal_mark: str) -> Header:
    if (stated := file.options.header_row) is None:
        header, start = _infer(file, sample, decimal_mark)
    else:
        header, start = next((row for row in sample if row.number == stated), None), stated + 1
        if stated and header is None:
            raise file.invalid(f"has nothing in row {stated}. Check --header-row.")
    if not (body := [row for row in sample if row.number >= start]):
        raise file.no_vectors()
    usual = mode(len(row.cells) for row in body)
    if header is None:
        widest = max(row.width for row in body if len(row.cells) == usual)
        return Header([f"column_{at + 1}" for at in range(widest)], None, start)
    names = list(map(_name, header.cells))
    if stated is None and header is sample[0] and is_sentence(names):
        file.note(f"{listed(names)} is the header. If it is a title, pass --header-row 0 --skip-bad-rows.")
    names[:1] = [] if names[0] == "#" and len(names) > usual else [names[0].lstrip("# ") or names[0]]
    # R leaves out the cell above its row names.
    firsts = {_name(row.cells[0]) for row in body if len(row.cells) == len(names) + 1 == row.width}
    if len(firsts) == len(body) > 1 and all(x.isdigit() or as_number(x, ",") is None for x in firsts):
        names.insert(0, "")
    # Unnamed columns get pandas' names for them, and a repeated name gets its count.
    seen: Counter[str] = Counter()
    for at, name in enumerate(names := names[: max(row.width for row in (header, *body))]):
        names[at] = f"{name}.{seen[name]}" if name and seen[name] else name or f"Unnamed: {at}"
        seen[name] += 1
    return Header(names, header, start)


def is_comment(row: Row) -> bool:
    return _name(row.cells[0]).partition(" ")[0] == "#"


def _infer(file: Input, sample: list[Row], decimal_mark: str) -> tuple[Row | None, int]:
    def numeric_places(row: Row) -> set[tuple[int, bool]]:
        """Where it has a number or a vector, and whether that is a number."""
        is_number = [as_number(cell, decimal_mark) is not None for cell in row.cells]
        return {(at, yes) for at, yes in enumerate(is_number) if yes or is_vector_like(row.cells[at])}

    def is_data(row: Row) -> bool:
        places = numeric_places(row)
        found = len(numeric & places)
        if len(places) < len(row.cells) < width:
            return 2 * found > len(numeric) + 1
        return 0 < 2 * found >= sum(at >= len(row.cells) or not is_absent(row.cells[at]) for at, _ in numeric)

    comments = len(list(takewhile(is_comment, sample))) % len(sample)
    tail = sample[(comments + len(sample)) // 2 :]
    width = mode(row.width for row in tail)
    counts = Counter(place for row in tail[:_BODY_ROWS] for place in numeric_places(row))
    numeric = {place for place, n in counts.items() if 2 * n >= len(tail[:_BODY_ROWS])} or set(counts)
    # A column of texts does not set its name apart, but a flag that names the column does.
    top = sample[: _BODY_ROWS if width > 1 else 1]
    if named := [
        r for r in top if file.is_header(r.cells) and r.width >= width - 1 and not numeric_places(r)
    ]:
        return _below_titles(file, sample, max(named, key=_filled), sample[0])
    if not file.has_vectors and all(len(row.cells) == 1 for row in sample):
        return (sample[0], sample[0].number + 1) if is_usual(_name(sample[0].cells[0])) else (None, 0)
    if not numeric:
        return sample[0], sample[0].number + 1
    rows = (at for at, row in enumerate(sample) if (at >= comments or row.cells[0] != "#") and is_data(row))
    first = next(rows, len(sample) - 1)
    above = [row for row in sample[:first] if row.cells[0] != "#" or not _REMARK.match(_text(row))]
    above = [row for row in above if row.width >= width or not _text(row).startswith("#")]
    widest, header = max(reversed(above), key=_filled, default=None), None
    if widest and 2 * _filled(widest) > width - (width < 3) and widest.width >= width - 1:
        # A title can be as wide as the header, and so can a bad row, but they have numbers or no usual names.
        rivals = (row for row in above if _filled(row) == _filled(widest) > 1 and not numeric_places(row))
        header = max(rivals, key=lambda row: sum(map(is_usual, map(_name, row.cells))), default=widest)
    if _is_numbered_header(file, sample[first], sample[first + 1 :], decimal_mark, sure_only=bool(header)):
        header = sample[first]
    return _below_titles(file, sample, header, sample[first])


def _below_titles(file: Input, sample: list[Row], header: Row | None, first: Row) -> tuple[Row | None, int]:
    if titles := [_text(row) for row in sample if row.number < (header or first).number]:
        file.note(f"Passed over as a title: {listed(titles)}. If that is wrong, pass --header-row.")
    return header, header.number + 1 if header else first.number


def _is_numbered_header(file: Input, row: Row, below: list[Row], decimal_mark: str, sure_only: bool) -> bool:
    """Whether a row of numbers names the columns, as pandas' 0, 1, 2 do."""
    texts = list(map(_name, row.cells))
    counting = [x for x in texts if as_number(x, decimal_mark) is not None or is_vector_like(x)]
    base, count = int(counting[:1] == ["1"]), len(counting)
    if not below or not count or counting != [str(base + n) for n in range(count)]:
        return False
    has_corner = not texts[0] and not any(is_blank(other.cells[0]) for other in below)
    if has_corner or count >= _SURE_COUNT or any(map(is_label, set(texts) - set(map(_name, below[0].cells)))):
        return True
    values = (as_number(cell, decimal_mark) for other in below[:_BODY_ROWS] for cell in other.cells)
    fractions = any(value and not value.is_integer() for value in values)
    is_likely = not sure_only and count > 1 and (fractions or not base)
    if is_likely and (base or not fractions or count == 2):
        readings = {"0": "a vector", str(row.number): "the names of columns"}
        file.the_one(f"{listed(texts)} as", "--header-row", readings)
    return is_likely


def _name(cell: Any) -> str:
    return "" if is_blank(cell) else " ".join(str(cell).split())


def _filled(row: Row) -> int:
    return sum(not is_blank(cell) for cell in row.cells)


def _text(row: Row) -> str:
    return " ".join(filter(None, map(_name, row.cells)))
