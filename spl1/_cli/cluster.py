"""``--cluster`` and ``--memory``: keep the training data on Dask workers."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

import spl1
from spl1._runtime.threads import thread_count

if TYPE_CHECKING:
    from distributed import LocalCluster

    from spl1.distributed._svmlight import Dataset, Labels

# A worker with less could not hold Python, the libraries and a block.
LEAST_MEMORY = 400 * 10**6


def is_wanted(options: Namespace) -> bool:
    return any(getattr(options, name, None) is not None for name in ("cluster", "memory"))


@contextmanager
def connected(options: Namespace) -> Iterator[None]:
    """Within it, the cluster that the options ask for is the active one."""
    if not is_wanted(options):
        yield
        return
    spl1.distributed  # noqa: B018 (it says how to install Dask)
    from distributed import Client, KilledWorker

    with ExitStack() as stack:
        address = options.cluster
        if address is None:
            address = stack.enter_context(_one_worker(options.memory))
        stack.enter_context(Client(address))
        try:
            yield
        except KilledWorker:
            raise MemoryError(
                "Workers keep dying on one task. Each needs room for several blocks, and a "
                "compressed file is one block."
            ) from None


def _one_worker(memory: str) -> "LocalCluster":
    from dask.utils import parse_bytes
    from distributed import LocalCluster

    try:
        limit = parse_bytes(memory)
    except ValueError:
        limit = 0
    if limit < LEAST_MEMORY:
        raise ValueError(f"--memory needs a size of at least 400MB, such as 8GB, not {memory!r}")
    return LocalCluster(
        n_workers=1,
        threads_per_worker=min(thread_count(), limit // LEAST_MEMORY),
        memory_limit=limit,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # for its health page
        silence_logs=logging.CRITICAL,
    )


def read(options: Namespace, labels: "Labels") -> "Dataset":
    """The training data, with X on the workers and y in this process."""
    from spl1.distributed._arrays import computed
    from spl1.distributed._svmlight import Shapes, read_dataset

    data = read_dataset(options.data, labels, Shapes(options.base))
    return data._replace(y=computed(data.y))


def reads(options: Namespace, path: str) -> bool:
    """Whether this existing file is among the training data."""
    from spl1.distributed._svmlight import is_read_from

    return is_read_from(options.data, path)
