"""The parent of the workers. It forks them, replaces those that die, and deals out the connections.

Left to the system, most connections would go to whichever worker happened to be idle, and stay there.
"""

import gc
import os
import pickle
import selectors
import signal
import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import NoReturn

from annservice.core.errors import Error
from annservice.server.logs import log
from annservice.server.service import Service
from annservice.server.settings import ServerSettings
from annservice.server.workers.links import hand_over
from annservice.server.workers.worker import CLOSED, FAILED, READY, Reader, Writer

_TICK_SECONDS = 0.05
_PAUSE_SECONDS = 1.0
"""Before another try, when a worker could not be forked or died before it was ready."""


@dataclass(eq=False)
class _Child:
    role: str
    process: int
    channel: socket.socket
    is_ready: bool = False
    connections: int = 0
    failure: bytearray = field(default_factory=bytearray)


class Parent:
    """It has one thread and opens no data, so that it can fork at any time."""

    def __init__(
        self, settings: ServerSettings, listeners: Sequence[socket.socket], qdrant_port: int | None
    ) -> None:
        self.should_exit = False
        self._settings, self._listeners, self._qdrant_port = settings, listeners, qdrant_port
        self._children: list[_Child] = []
        self._undealt: socket.socket | None = None
        self._has_started, self._fork_from = False, 0.0
        self._failure: Error | None = None

    def handle_exit(self, *_: object) -> None:
        self.should_exit = True

    def run(self, on_ready: Callable[[], None], on_stop: Callable[[], None]) -> None:
        """Until `handle_exit`. It raises the error of a writer that cannot start, and of any first reader."""
        self._selector = selectors.DefaultSelector()
        self._door_in, self._door_out = socket.socketpair()
        self._lifeline, self._lifeline_held = socket.socketpair()
        # The collector would otherwise write to the pages of all objects, and each worker would get a copy.
        gc.freeze()
        with self._selector, self._door_in, self._door_out, self._lifeline, self._lifeline_held:
            while not self.should_exit:
                self._fork_missing()
                if (
                    not self._has_started
                    and sum(c.is_ready for c in self._children) == self._settings.workers
                ):
                    self._has_started = True
                    on_ready()
                self._attend()
            self._stop(on_stop)
        if self._failure:
            raise self._failure

    def _stop(self, on_stop: Callable[[], None]) -> None:
        self._accept(False)
        # Without our end of the door, a reader learns at once that no writer will come.
        for each in filter(None, (*self._listeners, self._door_out, self._undealt)):
            each.close()
        self._undealt = None
        on_stop()
        for child in self._children:
            with suppress(OSError):
                child.channel.shutdown(socket.SHUT_WR)
        while self._children:
            self._attend()

    def _attend(self) -> None:
        self._accept(self._has_started and not (self._undealt or self.should_exit))
        events = [key for key, _ in self._selector.select(_TICK_SECONDS)]
        for key in events:
            if key.data:
                self._hear(key.data)
        self._deal()
        for listener in self._listeners:
            if not self._undealt and any(key.fileobj is listener for key in events):
                with suppress(OSError):  # The client has gone already.
                    self._undealt = listener.accept()[0]
                    self._undealt.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._deal()

    def _accept(self, is_wanted: bool) -> None:
        """Meanwhile, new connections wait in the system's backlog."""
        watched = {key.fileobj for key in self._selector.get_map().values()}
        for listener in self._listeners:
            if is_wanted and listener not in watched:
                listener.setblocking(False)
                self._selector.register(listener, selectors.EVENT_READ)
            elif listener in watched and not is_wanted:
                self._selector.unregister(listener)

    def _deal(self) -> None:
        """To the worker that has the fewest connections, and among equals, in turn."""
        for child in sorted(self._children, key=lambda child: child.connections):
            if self._undealt and child.is_ready:
                with suppress(OSError):  # It has a backlog of its own, or is ending.
                    hand_over(child.channel, self._undealt)
                    self._undealt.close()
                    self._undealt = None
                    child.connections += 1
                    self._children.remove(child)
                    self._children.append(child)

    def _hear(self, child: _Child) -> None:
        try:
            news = child.channel.recv(1 << 16)
        except ConnectionError:
            news = b""
        if not news:
            self._bury(child)
        elif child.failure or news.startswith(FAILED):
            child.failure += news
        else:
            child.connections -= news.count(CLOSED)
            if READY in news:
                child.is_ready = True
                log.info("worker ready", extra={"fields": {"role": child.role, "pid": child.process}})

    def _bury(self, child: _Child) -> None:
        self._selector.unregister(child.channel)
        child.channel.close()
        self._children.remove(child)
        status = os.waitstatus_to_exitcode(os.waitpid(child.process, 0)[1])
        failure = pickle.loads(child.failure.removeprefix(FAILED)) if child.failure else None
        # The others can serve without a reader, whose trouble may pass, as when a certificate is being renewed.
        if failure and (child.role == "writer" or not self._has_started):
            self._failure, self.should_exit = failure, True
        elif status or not self.should_exit:
            fields = {"role": child.role, "pid": child.process, "status": status}
            fields |= {"detail": str(failure)} if failure else {}
            log.error("worker ended", extra={"fields": fields})
            if not child.is_ready:
                self._fork_from = time.monotonic() + _PAUSE_SECONDS

    def _fork_missing(self) -> None:
        """The writer comes first, since it creates the folder, and finds out whether another server has it."""
        while len(self._children) < self._settings.workers and time.monotonic() >= self._fork_from:
            writer = next((child for child in self._children if child.role == "writer"), None)
            if writer and not writer.is_ready:
                return
            try:
                self._fork("reader" if writer else "writer")
            except OSError as error:
                if not self._has_started:
                    self._failure = Error(f"Cannot start a worker: {error.strerror}. Pass fewer --workers.")
                    self.should_exit = True
                log.error("A worker cannot be started: %s.", error.strerror)
                self._fork_from = time.monotonic() + _PAUSE_SECONDS

    def _fork(self, role: str) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            if not (process := os.fork()):
                ours.close()
                self._become(role, theirs)
            child = _Child(role, process, socket.socket(fileno=ours.detach()))
        child.channel.setblocking(False)
        self._selector.register(child.channel, selectors.EVENT_READ, child)
        self._children.append(child)

    def _become(self, role: str, channel: socket.socket) -> NoReturn:
        status = 1
        try:
            self._work(role == "writer", channel)
            status = 0
        except BaseException:
            log.exception("unexpected error")
        finally:
            os._exit(status)

    def _work(self, is_writer: bool, channel: socket.socket) -> None:
        # The writer keeps both ends of the door, so that it never takes the lack of readers for the end.
        unused = [self._lifeline_held, self._undealt, None if is_writer else self._door_out]
        for each in filter(None, (*unused, *self._listeners, *(child.channel for child in self._children))):
            each.close()
        self._selector.close()
        threading.Thread(target=_end_with_parent, args=[self._lifeline], name="lifeline", daemon=True).start()
        with closing(Service(self._settings, read_only=not is_writer)) as service:
            kind, door = (Writer, self._door_out) if is_writer else (Reader, self._door_in)
            try:
                worker = kind(service, self._qdrant_port, channel, door)
                for number in (signal.SIGINT, signal.SIGTERM):
                    signal.signal(number, worker.handle_exit)
                service.open()
            except Error as error:
                channel.sendall(FAILED + pickle.dumps(error))
                return
            worker.run()
            door.close()


def _end_with_parent(lifeline: socket.socket) -> None:
    """At once, and as safely as in a crash, so that the next server finds the folder free."""
    lifeline.recv(1)
    os._exit(1)
