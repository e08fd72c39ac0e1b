"""Aliases, and the deleting of a collection, which takes its aliases with it."""

from annservice.core.errors import NotFound
from annservice.core.scalars import shown
from annservice.model.names import check_name
from annservice.server.qdrant.documents import Document, check_text, members, only_member, placed
from annservice.store import LocalDatabase

_ACTIONS = {
    "create_alias": ("alias_name", "collection_name"),
    "delete_alias": ("alias_name",),
    "rename_alias": ("old_alias_name", "new_alias_name"),
}


def list_all(database: LocalDatabase) -> Document:
    pairs = database.aliases().items()
    return {"aliases": [{"alias_name": alias, "collection_name": name} for alias, name in pairs]}


def list_of(database: LocalDatabase, name: str) -> Document:
    return {"aliases": [each for each in list_all(database)["aliases"] if each["collection_name"] == name]}


def change(database: LocalDatabase, body: Document) -> bool:
    def edit(aliases: dict[str, str]) -> None:
        for action, place in placed(members(body, "the body", (), "actions")["actions"], "actions"):
            kind, operand = only_member(action, place, _ACTIONS)
            given = members(operand, f"{place}.{kind}", (), *_ACTIONS[kind])
            alias, *other = (check_text(given[name], name) for name in _ACTIONS[kind])
            if kind == "create_alias":
                aliases[alias] = other[0]
            elif kind == "delete_alias":
                aliases.pop(alias, None)
            elif alias in aliases:
                aliases[other[0]] = aliases.pop(alias)
            else:
                raise NotFound(f"There is no alias {shown(alias)} to rename. Create it instead.")

    database.change_aliases(edit)
    return True


def drop_with_aliases(database: LocalDatabase, name: str) -> bool:
    """Whether there was such a collection."""

    def forget(aliases: dict[str, str]) -> None:
        for alias in [alias for alias, target in aliases.items() if target == name]:
            del aliases[alias]

    if check_name(name) not in database.collections():
        return False
    if name in database.aliases().values():
        database.change_aliases(forget)
    try:
        database.drop_collection(name)
    except NotFound:
        return False
    return True
