"""Read LIBSVM files on the workers: parse their pieces, settle the shapes, and build the blocks."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from operator import getitem
from typing import Any, Literal, NamedTuple

import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.core import flatten
from dask.sizeof import sizeof
from dask.task_spec import Task, TaskRef
from dask.typing import Key
from distributed import Future

from spl1._io.labels import is_multilabel, label_sets, required_labels
from spl1._io.names import is_url
from spl1._io.rows import HEAD_BYTES, Header, Rows, parse_file, parse_rows
from spl1._io.svmlight import apply_header, build_matrix, check_columns, choose_columns
from spl1._kernels.io.svmlight import MAX_INDEX, MalformedLine
from spl1._runtime.warnings import warn
from spl1._validation.arguments import checked_count
from spl1.distributed._pieces import Piece, blamed, located, plan
from spl1.distributed._rounds import active_client, memory_of_workers, new_name
from spl1.distributed._stores import Source, holds_copy

FileName = str | os.PathLike[str]
Labels = Literal["one", "several", "detect"]

LARGEST_PIECE = 2**27


def read_svmlight(
    paths: FileName | Iterable[FileName],
    *,
    multilabel: bool = False,
    base: int | None = None,
    n_features: int | None = None,
    n_labels: int | None = None,
    drop_outside: bool = False,
    return_base: bool = False,
    block_bytes: int | None = None,
    storage_options: Mapping[str, object] | None = None,
) -> tuple[Any, ...]:
    """Read files in LIBSVM (svmlight) format onto the active client's workers.

    Blocks that do not fit in a worker's memory are spilled to its disk.

    Parameters
    ----------
    paths : str, path-like, or a list of them
        Files that every worker can open, or URLs of any store that fsspec knows, such as
        ``"s3://bucket/day-1.svm"``. A pattern such as ``"day-*.svm"`` stands for its matches, in
        sorted order, without folders and hidden files. ``**`` is any depth of folders. The rows of
        all the files follow one another.
    multilabel, base, n_features, n_labels, drop_outside, return_base
        As for `spl1.read_svmlight`. One base, one width and one number of labels hold for all the
        files.
    block_bytes : int, optional
        Larger files are read in pieces of about this size. By default it is 128 MiB, or less if
        the workers have under 4 GiB for each thread. A compressed, UTF-16 or UTF-32 file cannot be
        cut, and is always one block.
    storage_options : dict, optional
        For fsspec's file system, such as credentials. They are sent to the workers.

    Returns
    -------
    X : dask.array.Array
        With a `scipy.sparse.csr_array` for each block of rows.
    y : dask.array.Array
        The float64 labels, in the same blocks. With `multilabel`, the blocks are CSR arrays of 0
        and 1 in which label k is column k.
    base : int
        Only with `return_base`.

    Raises
    ------
    ValueError
        If a file is malformed, ambiguous or damaged, or none has a row. The message has the file,
        the line and the cause.
    OSError
        If a file is missing or forbidden, or its store still fails after several attempts. No
        message shows a password, a URL's query or `storage_options`.
    """
    if n_labels is not None and not multilabel:
        raise ValueError("n_labels needs multilabel=True")
    labels: Labels = "several" if multilabel else "one"
    shapes = Shapes(base, n_features, n_labels, drop_outside)
    data = read_dataset(paths, labels, shapes, block_bytes, storage_options)
    if data.rounding:
        warn(data.rounding, UserWarning)
    return (data.X, data.y, data.base) if return_base else (data.X, data.y)


class Shapes(NamedTuple):
    """The options of `read_svmlight`, in which None is left to the files."""

    base: int | None = None
    n_features: int | None = None
    n_labels: int | None = None
    drop_outside: bool = False


class Dataset(NamedTuple):
    X: da.Array
    y: da.Array
    base: int
    entries: int  # as written
    has_header: bool
    rounding: str | None  # where a whole label was rounded


class Extent(NamedTuple):
    """What the other pieces need to know of one."""

    lines: int  # the rows, if the file is multi-label
    labelled: int  # and if it is not
    entries: int
    smallest: int  # of the indices
    largest: int
    largest_label: int
    header: Header | None
    rounding: MalformedLine | None
    multilabel: bool | ValueError  # by its own contents, or why they do not tell


def read_dataset(
    paths: FileName | Iterable[FileName],
    labels: Labels,
    given: Shapes,
    block_bytes: int | None = None,
    storage_options: Mapping[str, object] | None = None,
) -> Dataset:
    """`labels` is as for the local `read_dataset`."""
    check_columns(given.base, given.n_features, given.n_labels)
    client = active_client()
    task_bytes = memory_of_workers(client).task
    if block_bytes is None:  # parsed text can take twice its size
        block_bytes = min(LARGEST_PIECE, task_bytes // 2)
    block_bytes = checked_count("block_bytes", block_bytes, 1)
    if not isinstance(storage_options, Mapping | None):
        raise ValueError(f"storage_options must be a dict, not {type(storage_options).__name__}")
    sources = _sources(paths, storage_options or {})
    pieces = client.submit(plan, sources, block_bytes, task_bytes, key=new_name("plan")).result()

    # Each step is one graph, so that Dask is done with a piece before it has to spill it.
    graph: dict[Key, Task] = {}
    parsed = _add(graph, _parse, [(piece, labels) for piece in pieces])
    pairs = list(zip(map(TaskRef, parsed), pieces, strict=True))
    measured = _add(graph, _extent, [(*pair, labels) for pair in pairs])
    held, measured = client.get(graph, [parsed, measured], sync=False)
    extents: list[Extent] = client.gather(_finished(measured))
    several = labels == "several" or (labels == "detect" and _any_multilabel(extents))
    heights = [extent.lines if several else extent.labelled for extent in extents]
    if not any(heights):
        raise ValueError(f"{', '.join(each.name for each in sources)}: there are no rows")
    shapes = _settled(given, extents, several)

    graph = {}
    jobs = zip(pairs, _headers(pieces, extents), strict=True)
    built = _add(graph, _build, [(*pair, header, shapes, labels) for pair, header in jobs])
    kept = [TaskRef(key) for key, height in zip(built, heights, strict=True) if height]
    blocks = _add(graph, getitem, [(both, 0) for both in kept], table=True)
    targets = _add(graph, getitem, [(both, 1) for both in kept], table=several)
    checks = _add(graph, len, [(TaskRef(key),) for key in built])  # of pieces with no rows too
    of_X, of_y, checked = client.get(graph, [blocks, targets, checks], sync=False)
    del held  # so that each piece is freed as soon as its block is built
    _finished([*checked, *of_X, *of_y])
    X = _array(of_X, heights, shapes.n_features)
    y = _array(of_y, heights, shapes.n_labels)
    assert shapes.base is not None
    rounded = [(e.rounding, piece) for e, piece in zip(extents, pieces, strict=True) if e.rounding]
    rounding = None
    if rounded:
        rounding = client.submit(located, *rounded[0], key=new_name("locate")).result()
    return Dataset(
        X,
        y,
        shapes.base,
        entries=sum(extent.entries for extent in extents),
        has_header=any(extent.header for extent in extents),
        rounding=rounding,
    )


def is_read_from(address: str, path: str) -> bool:
    """Whether this existing local file is one that the address stands for.

    A store can serve a file of this machine under any name, so its size and start are compared too.
    """
    source = Source.of(address, {})
    if any(os.path.samefile(path, name) for name in source.local_files()):
        return True
    with open(path, "rb") as file:
        head = file.read(HEAD_BYTES)
    if not (head and is_url(source.address)):
        return False
    size = os.path.getsize(path)
    return active_client().submit(holds_copy, source, size, head, key=new_name("compare")).result()


def _sources(paths: FileName | Iterable[FileName], options: Mapping[str, object]) -> list[Source]:
    given = [paths] if isinstance(paths, str | bytes | os.PathLike) else list(paths)
    if not given:
        raise ValueError("paths must name at least one file")
    return [Source.of(os.fsdecode(name), options) for name in given]


def _add(
    graph: dict[Key, Task],
    function: Callable[..., object],
    jobs: list[tuple[object, ...]],
    table: bool = False,
) -> list[Key]:
    """Add a task for each job. Returns their keys, which are those of a Dask vector or table."""
    name = new_name(function.__name__)
    keys: list[Key] = [(name, k, 0) if table else (name, k) for k in range(len(jobs))]
    graph.update({key: Task(key, function, *job) for key, job in zip(keys, jobs, strict=True)})
    return keys


def _finished(futures: list[Future]) -> list[Future]:
    """Raises the first error in the order of the rows, whichever was found first."""
    for future in futures:
        if (error := future.exception()) is not None:
            raise error
    return futures


def _array(futures: list[Future], heights: list[int], width: int | None) -> da.Array:
    """The blocks that have rows: CSR of this width, or vectors."""
    rows = tuple(filter(None, heights))
    chunks = (rows,) if width is None else (rows, (width,))
    meta = np.empty(0) if width is None else sp.csr_array((0, 0))
    if hasattr(da.Array, "expr"):
        # Under Dask's "array.query-planning", only `persist` makes an array out of futures.
        blank = da.empty(tuple(map(sum, chunks)), chunks=chunks).map_blocks(np.copy, meta=meta)
        rebuild, arguments = blank.__dask_postpersist__()
        return rebuild(dict(zip(flatten(blank.__dask_keys__()), futures, strict=True)), *arguments)
    graph: dict[Any, Future] = {future.key: future for future in futures}
    name = next(iter(graph))[0]  # under any other, Dask would count each block a second time
    return da.Array(graph, name, chunks, meta=meta)


def _any_multilabel(extents: list[Extent]) -> bool:
    verdicts = [extent.multilabel for extent in extents]
    if True not in verdicts and any(verdicts):
        raise next(verdict for verdict in verdicts if isinstance(verdict, ValueError))
    return True in verdicts


def _settled(given: Shapes, extents: list[Extent], several: bool) -> Shapes:
    """The shapes that hold for all pieces. Only multi-label files have `n_labels`."""
    headers = [extent.header for extent in extents if extent.header]
    smallest = min(extent.smallest for extent in extents)
    largest = max([*(e.largest for e in extents), *(h.n_features - 1 for h in headers)])
    base, width = choose_columns(0 if headers else smallest, largest, given.base, given.n_features)
    n_labels = given.n_labels
    if several and n_labels is None:
        n_labels = max([*(e.largest_label + 1 for e in extents), *(h.n_labels for h in headers)])
    return Shapes(base, width, n_labels, given.drop_outside)


def _headers(pieces: list[Piece], extents: list[Extent]) -> list[tuple[Header | None, int]]:
    """For each piece, its file's first line if that is a header, and the rows that the file has."""
    starts = [k for k, piece in enumerate(pieces) if not piece.start]
    declared = []
    for first, last in pairwise([*starts, len(pieces)]):
        n_rows = sum(extent.lines for extent in extents[first:last])
        declared += [(extents[first].header, n_rows)] * (last - first)
    return declared


def _parse(piece: Piece, labels: Labels) -> Rows:
    parse = parse_rows if piece.start else parse_file
    with blamed(piece), piece.file.open() as file:
        return parse(piece.text(file), optional=labels != "one", several=labels != "one")


@sizeof.register(Rows)
def _bytes_of(rows: Rows) -> int:
    return sum(map(sizeof, vars(rows).values()))


def _extent(rows: Rows, piece: Piece, labels: Labels) -> Extent:
    multilabel: bool | ValueError
    try:
        with blamed(piece):
            multilabel = labels == "detect" and is_multilabel(rows)
    except ValueError as error:
        multilabel = error
    return Extent(
        lines=rows.multilabel_height,
        labelled=rows.lines.size,
        entries=rows.values.size,
        smallest=rows.smallest,
        largest=rows.largest,
        largest_label=int(min(rows.labels.max(initial=-1), MAX_INDEX)),
        header=rows.header,
        rounding=rows.rounding(),
        multilabel=multilabel,
    )


def _build(
    rows: Rows, piece: Piece, declared: tuple[Header | None, int], shapes: Shapes, labels: Labels
) -> tuple[sp.csr_array, np.ndarray | sp.csr_array]:
    base, n_features, n_labels, drop_outside = shapes
    assert base is not None
    assert n_features is not None
    header, n_rows = declared
    # A task must leave its input alone, and `build_matrix` works in place.
    values = rows.values.copy() if drop_outside else rows.values
    rows = replace(rows, indices=rows.indices.copy(), values=values, header=header)
    y = rows.labels
    with blamed(piece):
        if header:
            apply_header(rows, header, base, n_features, n_rows)
        if n_labels is not None:
            rows, y = label_sets(rows, n_labels, drop_outside)
        elif labels == "detect":
            y = required_labels(rows)
        return build_matrix(rows, base, n_features, drop_outside), y
