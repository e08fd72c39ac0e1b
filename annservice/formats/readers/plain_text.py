"""Text whose name does not say what it holds, told apart by its first lines."""

import re
from itertools import islice

from annservice.formats.inputs import Input
from annservice.formats.readers.postgresql import is_dump
from annservice.formats.readers.words import SHAPE_LINE, tokens
from annservice.formats.registry import reader_of
from annservice.formats.source import Source
from annservice.formats.tabular.values import as_number
from annservice.formats.text import text_blocks

_LINES = 20
_JSON = re.compile(r'\{\s*(?:["}]|$)|\[\s*(?:[-+.\d"\[\]{]|NaN|true|false|null|$)')
_CELLS = re.compile(r"[,;|]-?\d[-+\d.eE]*$")
_SPARSE_LINE = re.compile(r"(?:(?:[^\s,;|]+|[-+\d,]+)\s+)?(?:(?:qid|\d+):\S+\s+)*\d+:[-+.\dnaifeE]+")


def read(file: Input) -> Source:
    file.format = _format_of(file, next(text_blocks(file)))
    return reader_of(file.format)(file)


def _format_of(file: Input, head: str) -> str:
    if not (lines := list(islice(filter(str.strip, head.replace("\r", "\n").split("\n")), _LINES))):
        raise file.no_vectors()
    first, options = lines[0].strip(), file.options
    if _JSON.match(first) and not _is_word_line(first) and options.delimiter is None:
        return "jsonl" if first[-1] == {"[": "]", "{": "}"}[first[0]] and lines[1:] else "json"
    is_table = (options.delimiter, options.header_row, options.vector_column) != (None, None, None)
    is_table |= any(file.is_header(re.split("[\t,;|]", line)) for line in lines[:1])
    if is_table or not file.has_vectors or is_dump(head):
        return "csv"
    shape = SHAPE_LINE.fullmatch(first)
    if shape and lines[1:] and len(tokens(lines[1])) == int(shape[2]) + 1 > 2:
        return "word2vec"
    data = [text for line in lines if (text := line.partition("#")[0].strip())]
    if 2 * sum(bool(_SPARSE_LINE.fullmatch(text)) for text in data) > len(data):
        return "svmlight"
    is_words = _is_word_line(first) and "\t" not in first and tokens(first)[0].lower() != "id"
    # A title or a comment such as "# 100 4" is a word and numbers too, but is unlike the next line.
    second = lines[:2][-1]
    is_alike = _is_word_line(second) or (first[0] != "#" and len(tokens(second)) == len(tokens(first)))
    return "glove" if is_words and is_alike else "csv"


def _is_word_line(line: str) -> bool:
    word, *numbers = tokens(line)
    is_word = as_number(word.rstrip(",;").replace(",", "."), ".") is None and not _CELLS.search(word)
    return is_word and len(numbers) > 1 and all(as_number(number, ".") is not None for number in numbers)
