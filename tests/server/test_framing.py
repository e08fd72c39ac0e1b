"""The limit on whatever in a request is not its body, however the bytes arrive."""

import re
import socket
import time
from contextlib import suppress

import httpx
import psutil
import pytest

from tests.server.keys import FULL_KEY

LIMIT = 64 << 10
MIB = 1 << 20
KEY = b"Authorization: Bearer %b\r\n" % FULL_KEY.encode()
HEALTH = b"GET /healthz HTTP/1.1\r\n\r\n"
LAST = b"GET /healthz HTTP/1.1\r\nConnection: close\r\n\r\n"
LISTING = b"GET /v1/collections HTTP/1.1\r\n"
CHUNKED = b"Transfer-Encoding: chunked\r\n\r\n"
OFFER = b"Connection: Upgrade\r\nUpgrade: h2c\r\n"
EARLIER = {
    "nothing": b"",
    "no body": HEALTH,
    "a body": LISTING + KEY + b"Content-Length: 70002\r\n\r\n{" + b"\r\n" * 20_000 + b" " * 30_000 + b"}",
    "trailers": LISTING + KEY + CHUNKED + b"2\r\n{}\r\n0\r\nFiller: " + b"x" * 60_000 + b"\r\n\r\n",
    "an offer": LISTING + KEY + OFFER + b"Content-Length: 2\r\n\r\n{}",
}


def connect(server):
    connection = socket.create_connection(("127.0.0.1", httpx.URL(server.url).port), timeout=20)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def received(connection):
    """All that comes until the server closes the connection."""
    text = b""
    with suppress(ConnectionResetError):
        while more := connection.recv(MIB):
            text += more
    return text


def statuses(server, *writes):
    with connect(server) as connection:
        with suppress(ConnectionError):
            for write in writes:
                connection.sendall(write)
                time.sleep(0.002)
        return [int(status) for status in re.findall(rb"HTTP/1.1 (\d{3}) ", received(connection))]


def padded(size, template=b"GET /healthz HTTP/1.1\r\nConnection: close\r\nFiller: %b\r\n\r\n", filler=b"x"):
    return template % (filler * (size - len(template % b"")))


@pytest.mark.parametrize("write_bytes", [MIB, 4099])
@pytest.mark.parametrize("earlier", EARLIER)
@pytest.mark.parametrize(("size", "status"), [(LIMIT, 200), (LIMIT + 1, 400), (100_000, 400)])
def test_the_limit_is_exact_and_earlier_requests_are_answered(keyed, size, status, earlier, write_bytes):
    data = EARLIER[earlier] + padded(size)
    writes = [data[start : start + write_bytes] for start in range(0, len(data), write_bytes)]
    assert statuses(keyed, *writes) == [200] * (earlier != "nothing") + [status]


@pytest.mark.parametrize("cut", [-3, -2, -1])
def test_a_blank_line_split_between_writes_hides_nothing(keyed, cut):
    assert statuses(keyed, HEALTH[:cut], HEALTH[cut:] + padded(LIMIT + 1)) == [200, 400]


@pytest.mark.parametrize(
    ("template", "filler"),
    [
        (b"GET /healthz?%b HTTP/1.1\r\nConnection: close\r\n\r\n", b"x"),
        (b"GET /healthz HTTP/1.1\r\nConnection: close\r\nFiller:%bx\r\n\r\n", b" "),
        (b"GET /healthz HTTP/1.1\r\n" + OFFER + b"Filler: %b\r\n\r\n", b"x"),
    ],
    ids=["url", "spaces", "offer"],
)
def test_a_long_head_of_any_shape_is_told_the_limit(keyed, template, filler):
    with connect(keyed) as connection:
        connection.sendall(padded(100_000, template, filler))
        assert re.fullmatch(rb"HTTP/1.1 400 .*65,536 bytes.*", received(connection), re.DOTALL)


@pytest.mark.parametrize(("key", "allowed"), [(b"", ([400], [401])), (KEY, ([400],))], ids=["no key", "key"])
@pytest.mark.parametrize(
    ("start", "repeated"),
    [
        (b"0\r\n", b"Filler: x\r\n"),
        (b"0\r\nFiller: ", b"x"),
        (b"1;filler=", b"x"),
        (b"", b"1;filler=" + b"x" * 1000 + b"\r\n \r\n"),
        (b"", b"0"),
    ],
    ids=["trailers", "one trailer", "one extension", "extensions", "chunk size"],
)
def test_endless_framing_of_a_chunked_body_is_cut_off(keyed, start, repeated, key, allowed):
    write = repeated * (8192 // len(repeated))
    # Without a key, the one answer is whichever refusal comes first.
    assert statuses(keyed, LISTING + key + CHUNKED + start, *[write] * 12) in allowed
    assert statuses(keyed, LISTING + key + CHUNKED + start + write * 12) in allowed
    assert statuses(keyed, HEALTH + LISTING + key + CHUNKED + start + write * 12) in [
        [200, *answers] for answers in allowed
    ]
    assert "Exception in ASGI" not in keyed.log()


def test_many_small_chunks_and_many_small_requests_are_within_the_limit(keyed):
    assert (
        statuses(keyed, LISTING + KEY + CHUNKED + b"1\r\n \r\n" * 50_000 + b"2\r\n{}\r\n0\r\n\r\n" + LAST)
        == [200] * 2
    )
    assert statuses(keyed, padded(1000, HEALTH[:-2] + b"Filler: %b\r\n\r\n") * 200 + LAST) == [200] * 201


def test_a_trailer_is_not_taken_for_a_header(keyed):
    assert statuses(keyed, LISTING + CHUNKED + b"0\r\n" + KEY + b"\r\n" + LAST) == [401, 200]


def test_pipelined_requests_are_read_no_faster_than_they_are_answered(keyless):
    process = psutil.Process(keyless.process.pid)
    before = process.memory_info().rss
    with connect(keyless) as connection, suppress(TimeoutError):
        connection.settimeout(1)
        connection.sendall(HEALTH * 200_000)
        time.sleep(1)
    # One read holds 10,000 of them, and takes about 25 MiB.
    assert process.memory_info().rss - before < 100 * MIB
