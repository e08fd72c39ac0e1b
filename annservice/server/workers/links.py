"""How the processes reach each other. They use only pairs of sockets, which have no name that a stranger could call."""

import asyncio
import pickle
import socket
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self

_HEAD_BYTES = 8
_BUFFER_BYTES = 1 << 20


def hand_over(channel: socket.socket, connection: socket.socket) -> None:
    """Give the process at the channel's other end a copy of the connection."""
    socket.send_fds(channel, [b"."], [connection.fileno()])


def handed_over(channel: socket.socket) -> Iterator[socket.socket | None]:
    """The connections that wait, with None for one that found no free file. At the channel's end, `EOFError`."""
    with suppress(BlockingIOError):
        while True:
            data, numbers, _, _ = socket.recv_fds(channel, 1, 1)
            if not data:
                raise EOFError
            connection = socket.socket(fileno=numbers[0]) if numbers else None
            if connection:
                connection.set_inheritable(False)
            yield connection


class Link:
    """Carries objects between a reader and the writer."""

    def __init__(self, incoming: asyncio.StreamReader, outgoing: asyncio.StreamWriter) -> None:
        self._incoming, self._outgoing = incoming, outgoing
        self.has_ended, self.close = incoming.at_eof, outgoing.transport.abort
        self._is_sending = True

    @classmethod
    async def over(cls, connection: socket.socket) -> Self:
        return cls(*await asyncio.open_unix_connection(sock=connection, limit=_BUFFER_BYTES))

    @classmethod
    async def through(cls, door: socket.socket) -> Self:
        """A new link to the writer. While that is being replaced, the link waits in the door for its successor."""
        ours, theirs = socket.socketpair()
        with theirs:
            try:
                hand_over(door, theirs)
            except OSError:
                ours.close()
                raise
        return await cls.over(ours)

    async def send(self, message: object) -> None:
        """If the other side has gone, the next `receive` tells."""
        if self._is_sending and not self._outgoing.is_closing():
            data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
            self._outgoing.writelines((len(data).to_bytes(_HEAD_BYTES), data))
            with suppress(OSError):
                await self._outgoing.drain()

    async def receive(self) -> Any:
        """None at the end."""
        try:
            size = int.from_bytes(await self._incoming.readexactly(_HEAD_BYTES))
            return pickle.loads(await self._incoming.readexactly(size))
        except (EOFError, OSError):
            return None

    def end(self) -> None:
        """Send no more, but go on receiving."""
        self._is_sending = False
        if not self._outgoing.is_closing():
            with suppress(OSError):
                self._outgoing.write_eof()
