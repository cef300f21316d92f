"""Issue warnings at the caller's line, including those that arise in another thread or process."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from types import FrameType

Held = list[tuple[str, type[Warning]]]

_held: ContextVar[Held | None] = ContextVar("held_warnings", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package, unless this thread is holding its warnings."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    package = Path(__file__).parents[1]
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def warn_held(lists: list[Held]) -> None:
    """Issue the warnings of several tasks, in their order and without repeats."""
    for message, category in dict.fromkeys(item for held in lists for item in held):
        warn(message, category)


@contextmanager
def hold_warnings(*, foreign: bool) -> Iterator[Held]:
    """Collect this thread's warnings in a list, for the caller's thread to pass to `warn`.

    With `foreign`, those of other code are collected too. That changes the filters of the whole
    process, so it is for worker processes only. In the caller's process they arrive by themselves.
    """
    held: Held = []
    with ExitStack() as stack:
        stack.callback(_held.reset, _held.set(held))
        if foreign:
            stack.enter_context(_diversion)
        yield held


class _Diversion:
    """One `catch_warnings` for all the threads of a worker, since overlapping ones are unsafe."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.stack = ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always")  # the caller's filters decide
                warnings.showwarning = partial(_hold_or_show, warnings.showwarning)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.stack.close()


def _hold_or_show(
    show: Callable[..., None], message: Warning | str, category: type[Warning], *place: object
) -> None:
    if (held := _held.get()) is None:
        show(message, category, *place)
    else:
        held.append((str(message), category))


_diversion = _Diversion()
