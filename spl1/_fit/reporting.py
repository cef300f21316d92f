"""Tell the caller how a fit is going, and when it has fallen short."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from spl1._results import Record
from spl1._runtime.warnings import warn

Observer = Callable[[Record], Any]


class _SharedCallback:
    """The caller's callback, called by one batch at a time. Once it says stop, all of them do."""

    def __init__(self, callback: Observer) -> None:
        if not callable(callback):
            raise ValueError(f"callback must be callable, not {callback!r}")
        self.callback = callback
        self.lock = threading.Lock()
        self.asked = False

    def __reduce__(self) -> tuple[type, tuple[Observer]]:
        return type(self), (self.callback,)

    def __call__(self, record: Record) -> bool:
        with self.lock:
            self.asked = self.asked or bool(self.callback(record))
            return self.asked


@contextmanager
def observer(callback: Observer | None, verbose: bool, models: int) -> Iterator[Observer | None]:
    """The callback, with a progress bar in front of it if `verbose`."""
    callback = None if callback is None else _SharedCallback(callback)
    if not verbose:
        yield callback
        return
    from tqdm.auto import tqdm

    alphas: set[float] = set()
    total, unit = (models, "alpha") if models > 1 else (None, "it")
    with tqdm(total=total, unit=unit, leave=None) as bar:

        def observe(record: Record) -> Any:
            alphas.add(record.alpha)
            status = f"alpha={record.alpha:.3g}, nonzeros={record.nonzeros}"
            gap = "" if math.isnan(record.gap) else f", gap={record.gap:.1e}"
            bar.set_postfix_str(f"{status}, objective={record.objective:.6g}{gap}", refresh=False)
            bar.update((len(alphas) if models > 1 else record.iteration) - bar.n)
            return callback and callback(record)

        yield observe


@contextmanager
def target_counter(verbose: bool, targets: int) -> Iterator[Callable[[int], Any]]:
    """A function that any thread may tell how many more targets are done."""
    if not verbose:
        yield int
        return
    from tqdm.auto import tqdm

    with tqdm(total=targets, unit="target", leave=None) as bar:

        def count(done: int) -> None:
            with bar.get_lock():
                bar.update(done)

        yield count


def heading(verbose: bool, text: str) -> AbstractContextManager[Any]:
    """A line above the progress bars of many fits. Only a top line outlives its bar."""
    if not verbose:
        return nullcontext()
    from tqdm.auto import tqdm

    return tqdm(desc=text, bar_format="{desc}", leave=False)


def warn_not_converged(message: str) -> None:
    from sklearn.exceptions import ConvergenceWarning

    warn(message, ConvergenceWarning)
