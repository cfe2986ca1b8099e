"""The time limit, for work in any layer that has no iterate to yield."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Set-up may overrun by this many seconds, so that a small model gets a first step at any limit.
_GRACE = 0.3

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(BaseException):
    """Like Ctrl-C it is no error, and passes the handlers of errors."""


@contextmanager
def set_up_until(deadline: float, grace: float = _GRACE) -> Iterator[None]:
    """Only within this block does `checkpoint` raise. The deadline is a `time.time()`."""
    token = _DEADLINE.set(deadline + grace)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def checkpoint() -> None:
    """Call it before each costly step of a set-up."""
    if time.time() > _DEADLINE.get():
        raise OutOfTime


def seconds_left() -> float:
    """For a step that takes a time limit of its own. Call `checkpoint` after it."""
    return max(_DEADLINE.get() - time.time(), 0.0)
