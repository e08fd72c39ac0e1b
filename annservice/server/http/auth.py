"""Who may do what: bearer keys and, on a server without any, the guard against foreign web pages."""

import hashlib
import hmac
import ipaddress
from enum import IntEnum
from functools import lru_cache

from pydantic import SecretStr

from annservice.core.errors import Forbidden, Unauthorized
from annservice.core.scalars import shown
from annservice.server.settings import ServerSettings

Headers = dict[bytes, bytes]

_OPEN_PATHS = frozenset({"/", "/docs", "/healthz", "/livez", "/readyz", "/openapi.json"})
_OPEN_FOLDER = "/console/"


class Access(IntEnum):
    OPEN = 0
    READ = 1
    FULL = 2


def require_full(granted: Access, action: str) -> None:
    if granted < Access.FULL:
        raise Forbidden(f"{action} needs the full key, and the read key was sent. Use ANNSERVICE_API_KEY.")


class Authenticator:
    """Decides from the headers alone, before routing, so that a path is closed unless listed as open."""

    def __init__(self, settings: ServerSettings) -> None:
        keys = {Access.READ: settings.read_key, Access.FULL: settings.api_key}
        self._digests = {access: _key_digest(key) for access, key in keys.items() if key is not None}
        self._origins = frozenset(origin.encode() for origin in settings.cors_origins)
        self._hosts = frozenset({"localhost", settings.host.lower(), *settings.allowed_hosts})

    def admit(self, path: str, headers: Headers) -> Access:
        is_open = path in _OPEN_PATHS or path.startswith(_OPEN_FOLDER)
        if not self._digests:
            self._refuse_foreign_pages(headers, is_open)
            return Access.FULL
        return Access.OPEN if is_open else self._access_of(headers)

    def _access_of(self, headers: Headers) -> Access:
        scheme, _, bearer = headers.get(b"authorization", b"").partition(b" ")
        # The second is the header of Qdrant's clients.
        if (key := bearer if scheme.lower() == b"bearer" else headers.get(b"api-key")) is None:
            raise Unauthorized("This server needs a key. Send the header `Authorization: Bearer KEY`.")
        # Digests have one length, so the time taken tells nothing about the keys, not even their lengths.
        sent = hashlib.sha256(key.strip()).digest()
        matches = [access for access, digest in self._digests.items() if hmac.compare_digest(sent, digest)]
        if not matches:
            raise Unauthorized("The key is wrong. Send ANNSERVICE_API_KEY or ANNSERVICE_READ_KEY.")
        return matches[0]

    def _refuse_foreign_pages(self, headers: Headers, is_open: bool) -> None:
        host = headers.get(b"host", b"localhost").lower()
        if not _is_known_host(host, self._hosts):
            raise Forbidden(
                f"The Host header is {shown(host.decode('latin-1'))}, which this server without a key does not "
                "know as its own name. Add the name to --allowed-hosts, or set ANNSERVICE_API_KEY."
            )
        origin = headers.get(b"origin")
        if origin is None:
            # Images and links send no Origin. A link may lead to the console, but to no data.
            foreign = not is_open and headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site")
        else:
            foreign = origin.lower() not in self._origins and origin.lower().partition(b"://")[2] != host
        if foreign:
            source = f"Origin {shown(origin.decode('latin-1'))}" if origin else "another site"
            raise Forbidden(
                f"A web page from {source} may not use this server without a key. "
                "Add its origin to --cors-origins."
            )


def _key_digest(key: SecretStr) -> bytes:
    return hashlib.sha256(key.get_secret_value().encode()).digest()


@lru_cache(maxsize=64)
def _is_known_host(header: bytes, known: frozenset[str]) -> bool:
    """DNS rebinding points a stranger's name at this server. A bare address cannot be rebound."""
    host = header.decode("latin-1")
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name in known or host in known
    return True
