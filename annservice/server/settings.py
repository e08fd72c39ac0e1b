"""The server's options. Each is also a flag, and is read from an `ANNSERVICE_*` environment variable."""

import ipaddress
import logging
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

from annservice.cluster.options import CLUSTER, ClusterOptions
from annservice.core.concurrency.cores import core_count
from annservice.core.declarations import FILE, Kind, Option, choice, declared, integer, refuse_others, switch
from annservice.core.errors import InvalidInput
from annservice.model.embedding import DEFAULT_MODEL, MODELS

_log = logging.getLogger(__name__)
IN_MEMORY = Path(":memory:")
# Kubernetes and Docker's links set NAME_PORT to this for a service NAME. No other kind of theirs is an option.
_SERVICE_LINK = re.compile(r"(tcp|udp|sctp)://[^/\s]+:[0-9]+")


def _check_key(name: str, key: str) -> Any:
    """A `SecretStr`, which no log or traceback shows."""
    from pydantic import SecretStr

    if not re.fullmatch(r"[!-~]+", key):
        raise InvalidInput(f"{name} must be printable ASCII with no spaces, as from `openssl rand -hex 32`.")
    return SecretStr(key)


def _split_at_commas(name: str, value: str | list[str]) -> list[str]:
    items = [value] if isinstance(value, str) else value
    return [part.strip().lower().rstrip("/") for item in items for part in item.split(",") if part.strip()]


def _check_models(name: str, value: str | list[str]) -> list[str]:
    """A list may be shared with a later release, so a name that this one does not know just allows nothing."""
    named = _split_at_commas(name, value)
    for unknown in sorted({*named} - {"none", *map(str.lower, MODELS)}):
        _log.warning("%s names %r, but the models are: %s.", name, unknown, ", ".join(MODELS))
    return [model for model in MODELS if model.lower() in named]


def _check_seconds(name: str, seconds: float) -> float:
    if not isinstance(seconds, int | float) or not seconds > 0:
        raise InvalidInput(f"{name} is {seconds!r}. Pass a number of seconds above 0.")
    return seconds


def _names(text: str) -> Option:
    return Option(Kind({}, _split_at_commas, list[str]), f"{text}, separated by commas.", [])


_KEY, _SECONDS = Kind({}, _check_key), Kind({}, _check_seconds, float)
_FOLDER = Kind({}, lambda name, path: Path(path), Path)
_LEVELS, _FORMATS = choice(["debug", "info", "warning", "error"]), choice(["auto", "json", "text"])
_MOST = 2**63 - 1


class _Place:
    data: Annotated[Path, Option(_FOLDER, "The data folder, or :memory:.", Path("annservice-data"))]
    host: Annotated[str, Option(Kind({}), "The address to listen on.", "127.0.0.1")]
    port: Annotated[int, Option(integer(0, 65_535), "The port; 0 picks a free one.", 8000)]
    qdrant_port: Annotated[
        int | None, Option(integer(0, 65_535), "A second port, for Qdrant's REST API on the same data.")
    ]


class _Access:
    api_key: Annotated[Any, Option(_KEY, "The key for everything. Safer as ANNSERVICE_API_KEY.")]
    read_key: Annotated[Any, Option(_KEY, "The key for reading and searching. Safer as ANNSERVICE_READ_KEY.")]
    no_auth: Annotated[bool, switch("Listen beyond loopback without a key.")]
    allowed_hosts: Annotated[list[str], _names("Further names of a server without a key")]
    cors_origins: Annotated[list[str], _names("Origins whose web pages may call the API")]
    embed_models: Annotated[
        list[str],
        Option(
            Kind({}, _check_models, list[str]),
            "The models that clients may ask for, separated by commas, or none.",
            [DEFAULT_MODEL],
        ),
    ]
    tls_cert: Annotated[Path | None, Option(FILE, "A PEM certificate chain, to serve HTTPS.")]
    tls_key: Annotated[Path | None, Option(FILE, "Its private key.")]


class _Limits:
    workers: Annotated[int, Option(integer(1, 256), "Processes that search. One of them also writes.", 1)]
    threads: Annotated[
        int, Option(integer(1, 1024), "Searches of one collection that run at once; by default one a core.")
    ]
    max_queue: Annotated[int, Option(integer(0, _MOST), "Requests that may wait in each queue.", 256)]
    max_import_bytes: Annotated[int, Option(integer(1, _MOST), "The largest upload, in bytes.", 16 << 30)]
    body_timeout: Annotated[float, Option(_SECONDS, "Seconds that a body may stall.", 30)]
    shutdown_timeout: Annotated[int, Option(integer(1, _MOST), "Seconds that a stop waits for requests.", 30)]


class _Logs:
    log_level: Annotated[str, Option(_LEVELS, "The least that is logged.", "info")]
    log_format: Annotated[str, Option(_FORMATS, "`auto` is text on a terminal, and JSON elsewhere.", "auto")]


PLACE, ACCESS, LIMITS, LOGS = map(declared, (_Place, _Access, _Limits, _Logs))
OPTIONS = {**PLACE, **ACCESS, **LIMITS, **CLUSTER, **LOGS}


class ServerSettings(_Place, _Access, _Limits, _Logs, SimpleNamespace):
    """Arguments win over the environment. A wrong or unsafe choice raises `InvalidInput`."""

    def __init__(self, **given: Any) -> None:
        refuse_others(given, OPTIONS)
        given = _from_environment() | given
        for name, option in OPTIONS.items():
            if (value := given.get(name)) is not None:
                value = option.kind.check(f"--{name.replace('_', '-')} (ANNSERVICE_{name.upper()})", value)
            elif name not in CLUSTER:  # There, even a default would ask for a cluster.
                value = option.default
            setattr(self, name, value)
        self.threads = self.threads or core_count()
        self.has_key = self.api_key is not None or self.read_key is not None
        self.cluster = ClusterOptions.among(vars(self))
        self._check_safe()
        if self.workers > 1:
            self._check_workers()

    def _check_workers(self) -> None:
        if sys.platform == "win32":
            raise InvalidInput("--workers does not work on Windows, which cannot fork. Leave it out.")
        if self.data == IN_MEMORY:
            raise InvalidInput("--workers cannot share :memory:. Pass a folder as --data, or leave it out.")
        if self.cluster:
            raise InvalidInput(
                "--workers does not work with a cluster, whose own workers do the searching. "
                "Leave out either --workers, or --scheduler and --local-workers."
            )

    def _check_safe(self) -> None:
        for origin in self.cors_origins:
            if origin != "*" and not re.fullmatch(r"[a-z][a-z0-9+.-]*://[^/\s]+", origin):
                raise InvalidInput(
                    f"--cors-origins: {origin!r} is not an origin. Write https://app.example.com."
                )
        if not (self.has_key or self.no_auth or is_loopback(self.host)):
            raise InvalidInput(
                f"Anyone who can reach {self.host!r} could read and delete everything. "
                "Set ANNSERVICE_API_KEY, or pass --no-auth if the network is trusted."
            )
        if self.no_auth and self.has_key:
            raise InvalidInput("--no-auth is given together with a key. Leave one of them out.")
        if self.api_key is not None and self.api_key == self.read_key:
            raise InvalidInput(
                "The read key equals the API key, so it could write too. Choose two different keys."
            )
        if "*" in self.cors_origins and not self.has_key:
            raise InvalidInput(
                "The CORS origin * would open the server to every web page. Set a key, or list origins."
            )
        if self.tls_key and not self.tls_cert:
            raise InvalidInput("--tls-key is given without --tls-cert. Pass both.")
        if self.cluster and self.data == IN_MEMORY:
            raise InvalidInput("Workers cannot share :memory:. Pass a folder as --data.")


def _from_environment() -> dict[str, Any]:
    """An empty variable counts as unset. One that cannot be read stays text, for its check to refuse."""
    from pydantic import TypeAdapter, ValidationError

    texts = {name.lower(): text for name, text in os.environ.items() if text}
    for name in ("annservice_port", "annservice_qdrant_port"):
        if _SERVICE_LINK.fullmatch(texts.get(name, "")):
            del texts[name]
    values = {name: text for name in OPTIONS if (text := texts.get(f"annservice_{name}"))}
    for name, text in values.items():
        with suppress(ValidationError):
            values[name] = TypeAdapter(OPTIONS[name].kind.type).validate_python(text)
    return values


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
