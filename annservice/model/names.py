"""Names of collections and aliases."""

import re

from annservice.core.errors import InvalidInput
from annservice.core.scalars import shown

NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,127}")


def check_name(name: object, kind: str = "collection") -> str:
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise InvalidInput(
            f"The {kind} name {shown(name)} is not allowed. "
            "Use 1 to 128 of A-Z a-z 0-9 _ - . and start with a letter or digit."
        )
    return name
