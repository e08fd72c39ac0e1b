"""Qdrant's paths into a payload, such as `cast[].name`, and the selections and edits that use them."""

import re
from collections.abc import Iterator
from typing import Any

from annservice.core.errors import InvalidInput
from annservice.core.scalars import shown
from annservice.model.payloads import MAX_DEPTH
from annservice.model.records import Payload
from annservice.server.qdrant.documents import check_list, check_text, unsupported

EACH = None
"""The step `[]`, into every element of a list. All other steps are names."""
Path = tuple[str | None, ...]
Tree = dict[str | None, "Tree"]
"""Several paths, by their first steps. Where one ends, the tree is empty."""

_NAME = r'"[^"]*"|[^.\[\]"]+'
_PATH = re.compile(rf"(?:{_NAME})(?:\.(?:{_NAME})|\[[0-9]*\])*+")
_STEP = re.compile(rf"{_NAME}|\[[0-9]*\]")


def parse_path(value: object, place: str) -> Path:
    """
    >>> parse_path('cast[]."full.name"', "key")
    ('cast', None, 'full.name')
    """
    if (text := check_text(value, place)).isidentifier():
        return (text,)
    if not _PATH.fullmatch(text):
        raise InvalidInput(f'{place} is {shown(text)}. Pass a path such as "author.name" or "cast[].name".')
    if len(steps := _STEP.findall(text)) > MAX_DEPTH:
        raise InvalidInput(f"{place} has more than {MAX_DEPTH} steps, and no payload is so deep. Shorten it.")
    if any(step[0] == "[" and step != "[]" for step in steps):
        raise unsupported(f"the position in the path {shown(text)}", "Write [] for every element.")
    return tuple(EACH if step == "[]" else step.strip('"') for step in steps)


def key_of_path(path: Path) -> str:
    """The key of our own filters, whose dots lead into lists as well as objects."""
    key = ".".join([step for step in path if step is not EACH])
    if "$" in key and any(step and step.startswith("$") for step in path):
        raise unsupported(f"the key {shown(key)} here", "Use keys that do not begin with $.")
    return key


def parse_tree(values: object, place: str) -> Tree:
    tree: Tree = {}
    # The longest go first, so that a path replaces those that lead on from it.
    for path in sorted((parse_path(value, place) for value in check_list(values, place)), key=len)[::-1]:
        branch = tree
        for step in path[:-1]:
            branch = branch.setdefault(step, {})
        branch[path[-1]] = {}
    return tree


def values_at(value: Any, path: Path) -> Iterator[Any]:
    """With a list at the path's end taken apart."""
    if not path:
        yield from value if type(value) is list else [value]
    elif path[0] is EACH:
        for item in value if type(value) is list else ():
            yield from values_at(item, path[1:])
    elif type(value) is dict and path[0] in value:
        yield from values_at(value[path[0]], path[1:])


def including(tree: Tree, value: Any) -> Any:
    """
    >>> including(parse_tree(["cast[].name"], "keys"), {"cast": [{"name": "Ash", "age": 48}], "year": 1979})
    {'cast': [{'name': 'Ash'}]}
    """

    def within(branch: Tree, item: Any) -> Any:
        return including(branch, item) if branch else item

    if type(value) is dict:
        return {name: within(tree[name], item) for name, item in value.items() if name in tree}
    return [within(tree[EACH], item) for item in value if EACH in tree] if type(value) is list else value


def excluding(tree: Tree, value: Any) -> Any:
    if type(value) is dict:
        kept = (name for name in value if tree.get(name) != {})
        return {name: excluding(tree[name], value[name]) if name in tree else value[name] for name in kept}
    if type(value) is list and EACH in tree:
        return [excluding(tree[EACH], item) for item in value if tree[EACH]]
    return value


def merged(update: Payload, path: Path, value: Any) -> Any:
    """`value` with `update` merged into the object at the path, which is made if need be. A null removes its key.

    >>> merged({"born": 1775, "died": None}, ("author",), {"author": {"name": "Austen", "died": 1817}})
    {'author': {'name': 'Austen', 'born': 1775}}
    """
    if path and path[0] is EACH:
        return [merged(update, path[1:], item) for item in value] if type(value) is list else []
    old = value if type(value) is dict else {}
    if path:
        return old | {path[0]: merged(update, path[1:], old.get(path[0]))}
    return {name: item for name, item in (old | update).items() if item is not None or name not in update}
