"""Answers alike requests together, if they arrive in the same turn of the event loop. None waits for company."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Generic, TypeVar

Request = TypeVar("Request")
Answer = TypeVar("Answer")

_MOST_TOGETHER = 8
"""More would save little further work, and would make the first of them wait longer."""


class Gathering(Generic[Request, Answer]):
    """The first request of a group does the work of all."""

    def __init__(self) -> None:
        self._open: dict[Hashable, list[tuple[Request, asyncio.Future[Answer | None]]]] = {}

    async def answer(
        self,
        likeness: Hashable,
        request: Request,
        answer_all: Callable[[list[Request]], Awaitable[Sequence[Answer]]],
    ) -> Answer | None:
        """None if the request has to be answered alone: it had no company, or `answer_all` gave no answers."""
        if (others := self._open.get(likeness)) is not None and len(others) + 1 < _MOST_TOGETHER:
            others.append((request, outcome := asyncio.get_running_loop().create_future()))
            return await outcome
        others = self._open[likeness] = []
        answers: Sequence[Answer] = ()
        try:
            try:
                await asyncio.sleep(0)
            finally:
                if self._open.get(likeness) is others:
                    del self._open[likeness]
            if others:
                answers = await answer_all([request, *(other for other, _ in others)])
            return answers[0] if answers else None
        finally:
            for place, (_, outcome) in enumerate(others, 1):
                if not outcome.cancelled():
                    outcome.set_result(answers[place] if answers else None)
