"""The source files that a kernel depends on, found by following imports."""

import ast
import hashlib
import re
from functools import cache
from pathlib import Path

_IMPORT = re.compile(rb"^(?:from [\w.]+ )?import (?:\([^)]*\)|[\w., *]+)", re.MULTILINE)
"""Only imports at a module's top level count, since a kernel sees no others. Parsing the rest would slow a start."""


@cache
def digest_of_sources(module: Path) -> str:
    """It changes with the module, and with every file of its top package that it imports, however indirectly."""
    package = module
    while (package.parent / "__init__.py").exists():
        package = package.parent
    found, waiting = {module}, [module]
    while waiting:
        # Once it is installed, its neighbours are NumPy and Numba, which would take many seconds to follow.
        imported = _imported_files(waiting.pop(), package.parent)
        new = {path for path in imported - found if path.is_relative_to(package)}
        found |= new
        waiting += new
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(found))).hexdigest()[:16]


@cache
def _imported_files(module: Path, root: Path) -> set[Path]:
    places: list[Path] = []
    for node in ast.parse(b"\n".join(_IMPORT.findall(module.read_bytes()))).body:
        if isinstance(node, ast.Import):
            places += [root.joinpath(*alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = module.parents[node.level - 1] if node.level else root
            home = base.joinpath(*(node.module or "").split("."))
            places += [_place_of(alias.name, home) for alias in node.names]
    return set(filter(None, map(_file_at, places)))


def _place_of(name: str, home: Path) -> Path:
    """A name that is imported from a package may be one of its modules."""
    return home / name if _file_at(home / name) else home


@cache
def _file_at(place: Path) -> Path | None:
    return next(filter(Path.is_file, (place / "__init__.py", place.with_name(f"{place.name}.py"))), None)
