"""Requests to one server: its key, time-outs, retries, and its errors as exceptions."""

import random
import re
import ssl
from base64 import b64encode
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import IO, Any

import httpx
import orjson

from annservice.client.channels import Channel, Chunks
from annservice.client.proxies import WITHOUT_PROXY, proxy_for
from annservice.core import errors
from annservice.core.errors import Busy, Error, InvalidInput, NotFound, Unavailable
from annservice.core.scalars import check_flag, check_integer, check_number, shown
from annservice.model.records import Job
from annservice.model.wire import error_from_json, record_from_json
from annservice.version import __version__

_JSON, _BYTES = "application/json", "application/octet-stream"
_CONNECT_SECONDS = 5.0
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 60.0
_LONGEST_POLL = 0.5
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout, httpx.ProxyError)
# What a proxy in between may answer, with no problem document.
_PROXY_ERRORS = {401: errors.Unauthorized, 403: errors.Forbidden, 413: errors.TooLarge, 429: Busy}
_PROXY_ERRORS |= dict.fromkeys((502, 503, 504), Unavailable)


class Session:
    def __init__(
        self,
        open_channel: Callable[..., Channel],
        url: str,
        api_key: str | None,
        timeout: float | None,
        retries: int,
        verify: ssl.SSLContext | bool,
        trust_env: bool,
    ) -> None:
        headers = {"User-Agent": f"annservice/{__version__}", "Accept-Encoding": "gzip, deflate"}
        if api_key:
            if not isinstance(api_key, str) or not re.fullmatch(r"[!-~]+", api_key):
                raise InvalidInput(
                    "api_key is not printable ASCII without spaces. Look for a stray line break."
                )
            headers["Authorization"] = f"Bearer {api_key}"
        if timeout is not None:
            timeout = check_number("timeout", timeout, 0.001)
        self._retries = check_integer("retries", retries, 0, 1000)
        connect = min(timeout or _CONNECT_SECONDS, _CONNECT_SECONDS)
        self._timeout = httpx.Timeout(timeout, connect=connect).as_dict()
        base = _check_url(url)
        if base.userinfo:
            secret = b64encode(f"{base.username}:{base.password}".encode())
            headers["Authorization"] = f"Basic {secret.decode()}"
        self._url_of = lru_cache(maxsize=256)(partial(_joined, base))
        self._headers, self._cookies = headers, httpx.Cookies()
        self._json_headers = httpx.Headers({"Host": base.netloc.decode(), **headers, "Content-Type": _JSON})
        self.url = str(base.copy_with(userinfo=b"")).rstrip("/")
        if base.scheme == "http":
            verify = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Spares the slow loading of every authority.
        # The environment is read here, once, for all the pools that the channel may open.
        context = httpx.create_ssl_context(verify=verify, trust_env=check_flag("trust_env", trust_env))
        self._proxy = proxy_for(base, context) if trust_env else None
        self.channel = open_channel(verify=context, proxy=self._proxy and self._proxy.url, trust_env=False)
        self._closed = False

    async def call(
        self,
        method: str,
        path: str,
        body: bytes | Chunks | None = None,
        *,
        repeatable: bool,
        long: bool = False,
        query: Mapping[str, str] | None = None,
        sink: IO[bytes] | None = None,
    ) -> Any:
        """The answer's JSON, if it has any.

        A request that the server never took on is tried again. One that it may have carried out is tried
        again only if it is `repeatable`. `long` work, which grows with the data, has no time-out.
        """
        self._check_open()
        streamed = not isinstance(body, bytes | None)
        request = self._request(method, path, body, query)
        request.extensions["timeout"] = self._timeout | {"read": None} if long else self._timeout
        attempt = 0
        while True:
            pause = _FIRST_PAUSE * 2 ** min(attempt, 6)
            try:
                response = await self.channel.send(request, sink)
            except httpx.RequestError as failure:
                error = self._lost(failure, repeatable)
                error.__cause__ = failure
                # Repeating a request that timed out would add to the load that made it slow.
                again = isinstance(failure, _NEVER_SENT) or (
                    repeatable and not isinstance(failure, httpx.TimeoutException)
                )
            else:
                if "set-cookie" in response.headers:  # A load balancer may set one.
                    response.request = request
                    self._cookies.extract_cookies(response)
                if response.is_success:
                    return None if sink or response.status_code == 204 else self._json_of(response)
                error, from_server = self._refusal(response)
                again = isinstance(error, Busy | Unavailable) and (from_server or repeatable)
                pause = max(pause, _retry_after(response))
            if not again or streamed or attempt == self._retries or pause > _LONGEST_PAUSE:
                raise error
            # The spread keeps clients that were refused together from coming back together.
            await self.channel.sleep(pause * random.uniform(1, 1.5))
            self._check_open()
            attempt += 1

    def _request(
        self, method: str, path: str, body: bytes | Chunks | None, query: Mapping[str, str] | None
    ) -> httpx.Request:
        url = self._url_of(path).copy_with(params=query) if query else self._url_of(path)
        if isinstance(body, bytes):
            # Given a stream, httpx takes the headers as they are, which is several times quicker.
            request = httpx.Request(method, url, headers=self._json_headers, stream=httpx.ByteStream(body))
            request.headers["Content-Length"] = str(len(body))
        else:
            headers = self._headers | {"Content-Type": _JSON if body is None else _BYTES}
            content = None if body is None else self.channel.stream_of(body)
            request = httpx.Request(method, url, headers=headers, content=content)
        if self._cookies:
            self._cookies.set_cookie_header(request)
        return request

    async def close(self) -> None:
        self._closed = True
        await self.channel.close()

    def _check_open(self) -> None:
        if self._closed:
            raise Unavailable("The database has been closed. Connect again.")

    async def job(self, id: str) -> Job:
        if not isinstance(id, str) or not id:
            raise NotFound(f"There is no job {shown(id)}. Pass the id of a job.")
        escaped = "".join(f"%{byte:02X}" for byte in id.encode(errors="replace"))
        return record_from_json(Job, await self.call("GET", f"/v1/jobs/{escaped}", repeatable=True))

    async def finished(self, job: Job) -> Job:
        """Wait for the job, and raise its error if it fails."""
        pause = 0.005
        while job.state == "running":
            await self.channel.sleep(pause)
            job, pause = await self.job(job.id), min(2 * pause, _LONGEST_POLL)
        if job.error is not None:
            raise error_from_json(job.error)
        return job

    def _json_of(self, response: httpx.Response) -> Any:
        try:
            return orjson.loads(response.content)
        except ValueError:
            raise self._refusal(response)[0] from None

    def _refusal(self, response: httpx.Response) -> tuple[Error, bool]:
        """The error, and whether annservice itself sent it."""
        try:
            return error_from_json(orjson.loads(response.content)), True
        except (ValueError, KeyError, TypeError):
            kind = _PROXY_ERRORS.get(response.status_code, Error)
            answer = f"{response.status_code} {shown(response.text)}"
            return kind(
                f"{self.url} answered {answer}, as annservice does not. Check the URL and any proxy."
            ), False

    def _lost(self, failure: httpx.RequestError, repeatable: bool) -> Error:
        cause = str(failure).rstrip(".") or type(failure).__name__
        if isinstance(failure, _NEVER_SENT):
            fix = "Check the URL, and that the server runs."
            if self._proxy:
                fix = f"Check the URL, and the proxy in {self._proxy.source}. {WITHOUT_PROXY}"
            return Unavailable(f"Cannot reach {self.url}: {cause}. {fix}")
        fix = "Pass a larger timeout." if isinstance(failure, httpx.TimeoutException) else "Try again."
        doubt = "" if repeatable else " It may or may not have been carried out."
        return Unavailable(f"The request to {self.url} got no whole answer: {cause}.{doubt} {fix}")


def _check_url(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
        if parsed.scheme in ("http", "https") and parsed.host and (parsed.port or 0) < 1 << 16:
            return parsed
    except httpx.InvalidURL:
        pass
    raise InvalidInput(f"url is {shown(url)}. Pass one like http://127.0.0.1:8000.")


def _joined(base: httpx.URL, path: str) -> httpx.URL:
    return base.copy_with(raw_path=base.raw_path.rstrip(b"/") + httpx.URL(path).raw_path)


def _retry_after(response: httpx.Response) -> float:
    seconds = response.headers.get("Retry-After", "")
    return float(seconds) if seconds.isdecimal() else 0.0
