"""Rounds: one task on each shard, and the merged answer back on the client.

Every task is a pure function of its arguments, and holds on to nothing. So Dask can spill or move
whatever no running task needs, and run a task again after losing a worker.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from itertools import groupby
from operator import getitem
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

import dask
from dask.task_spec import List, Task, TaskRef
from dask.typing import Key
from distributed import Client, Future, get_client, get_worker
from distributed.worker import thread_state

from spl1._runtime.threads import share_of_cores, with_threads

# Answers are merged this many at a time: each worker's own first, and then those of the workers,
# until the client gets no more than this.
FAN_IN = 4
# The tasks that a worker runs at once read this share of its memory limit. Dask keeps 30% of the
# limit free, and a task's copies and results, and Dask's own copy on spilling, must fit in that.
TASK_SHARE = 1 / 16
LARGEST_TASK = 2**29  # bytes
# Dask warns of a large graph. The weights of a fold are made on the client, and have no other way.
QUIET = {"distributed.admin.large-graph-warning-threshold": "1 PB"}

T = TypeVar("T")
Merge = Callable[[T, T], T]


def active_client() -> Client:
    if hasattr(thread_state, "execution_state"):  # its rounds could wait for ever for its thread
        raise ValueError("a Dask array must be read and fitted from the client, not inside a task")
    try:
        return get_client()
    except ValueError:
        raise ValueError(
            "no Dask client is active: start one with distributed.Client(...)"
        ) from None


def on_active_client() -> AbstractContextManager[object]:
    """Within it Dask computes on the active client, if any, whatever scheduler is configured."""
    try:
        return dask.config.set(scheduler=active_client())
    except ValueError:
        return nullcontext()


def new_name(purpose: str) -> str:
    return f"spl1-{purpose.strip('_')}-{uuid4().hex}"


class Memory(NamedTuple):
    """The least that any worker has, in bytes: in all, and for the input of one task."""

    limit: float
    task: int


def memory_of_workers(client: Client) -> Memory:
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    limits = [(each["memory_limit"] or float("inf"), each["nthreads"]) for each in workers]
    tasks = [TASK_SHARE * limit / threads for limit, threads in limits]
    return Memory(min(limits, default=[float("inf")])[0], int(min([LARGEST_TASK, *tasks])))


class Each(list[Any]):
    """An argument that differs from shard to shard. An entry may be a future, or list them."""


class WorkerValue:
    """``function(*arguments)`` for each shard, kept on the workers.

    It is computed in the first round that needs it, and so costs no round of its own. Unless it
    `lasts`, it serves only that round, and is freed as soon as it has been used.
    """

    def __init__(
        self, function: Callable[..., object], *arguments: object, lasts: bool = True
    ) -> None:
        self.lasts = lasts
        self.name = new_name(function.__name__)
        self.function = function
        self.arguments = arguments
        self.futures: list[Future] = []


class Shards:
    """Runs tasks on the shards, each of which is a few blocks of rows on one worker.

    Attributes
    ----------
    homes : the worker that held each shard at first, or "". A worker's shards are adjacent.
    """

    def __init__(self, client: Client, homes: list[str]) -> None:
        self.client = client
        self.homes = homes
        self._by_worker = [list(own) for _, own in groupby(range(len(homes)), homes.__getitem__)]
        self._siblings = [len(own) for own in self._by_worker for _ in own]

    def ask(self, merge: Merge[T], function: Callable[..., T], *arguments: object) -> T:
        """Merge ``function(*arguments)`` over the shards in their order, in one round.

        An `Each` or a `WorkerValue` reaches the function as that shard's value.
        """
        graph: dict[Key, Task] = {}
        pending: list[WorkerValue] = []
        answers = self._add_tasks(WorkerValue(function, *arguments), graph, pending)
        of_workers = [
            _add_merges(graph, merge, [answers[k] for k in own], 1)[0] for own in self._by_worker
        ]
        pending = [remote for remote in pending if remote.lasts]
        wanted = [_add_merges(graph, merge, of_workers, FAN_IN), *map(self._keys, pending)]
        with dask.config.set(QUIET):
            merged, *kept = self.client.get(graph, wanted, sync=False)
        for remote, futures in zip(pending, kept, strict=True):
            # Without its arguments, it no longer holds earlier vectors in the workers' memory.
            remote.futures = futures
            remote.arguments = ()
        return reduce(merge, self.client.gather(merged))

    def ask_and_keep(
        self, merge: Merge[T], function: Callable[..., tuple[object, T]], *arguments: object
    ) -> tuple[WorkerValue, T]:
        """`ask`, for a function that returns a value to keep on the workers, and its answer."""
        both = WorkerValue(function, *arguments, lasts=False)
        kept = WorkerValue(getitem, both, 0)
        return kept, self.ask(merge, answer, both, kept)

    def placed(self, function: Callable[..., object], *arguments: object) -> Each:
        """The futures of ``function(*arguments)``, started on each shard's own worker.

        Other tasks follow their inputs. This is for those whose inputs are elsewhere.
        """
        name = new_name(function.__name__)
        futures = Each()
        with dask.config.set(QUIET):
            for k, home in enumerate(self.homes):
                own = (a[k] if isinstance(a, Each) else a for a in arguments)
                # Only a preference, so that the task can move if the worker is lost.
                there = {"workers": [home], "allow_other_workers": True} if home else {}
                futures.append(self.client.submit(function, *own, key=(name, k), **there))
        return futures

    def _keys(self, remote: WorkerValue) -> list[Key]:
        return [(remote.name, k) for k in range(len(self.homes))]

    def _add_tasks(
        self, remote: WorkerValue, graph: dict[Key, Task], pending: list[WorkerValue]
    ) -> list[Key]:
        for needed in remote.arguments:
            if isinstance(needed, WorkerValue) and not needed.futures and needed not in pending:
                pending.append(needed)
                self._add_tasks(needed, graph, pending)
        for k, key in enumerate(keys := self._keys(remote)):
            own = (_for_shard(argument, k) for argument in remote.arguments)
            graph[key] = Task(key, _run, remote.function, self._siblings[k], *own)
        return keys


def answer(both: tuple[object, T], _kept: object) -> T:
    return both[1]


def _for_shard(argument: object, k: int) -> object:
    if isinstance(argument, WorkerValue):
        return TaskRef((argument.name, k))
    return _referred(argument[k]) if isinstance(argument, Each) else argument


def _referred(value: object) -> object:
    if isinstance(value, list):
        return List(*map(_referred, value))
    return TaskRef(value.key) if isinstance(value, Future) else value


def _add_merges(graph: dict[Key, Task], merge: Merge[T], keys: list[Key], most: int) -> list[Key]:
    """The keys of at most so many answers, into which a tree of tasks merges these."""
    while len(keys) > most:
        name = new_name("merge")
        groups = [keys[k : k + FAN_IN] for k in range(0, len(keys), FAN_IN)]
        keys = [(name, k) for k in range(len(groups))]
        for key, group in zip(keys, groups, strict=True):
            graph[key] = Task(key, reduce, merge, List(*map(TaskRef, group)))
    return keys


def _run(function: Callable[..., T], siblings: int, *arguments: object) -> T:
    """The shards of a worker run side by side, and divide its threads."""
    with with_threads(max(1, get_worker().state.nthreads // siblings)), share_of_cores():
        return function(*arguments)
