"""`save` and `load`. docs/files.md defines the format, which every later release must read."""

import json
import os
import re
import zlib
from typing import Any, BinaryIO

from spl1._io.atomic import write_atomically
from spl1._io.svmlight import check_columns
from spl1._model_file.reading import build
from spl1._model_file.schema import FLAGS, VERSION, check, upgraded, version_for
from spl1._model_file.writing import describe


def save(model: Any, path: str | os.PathLike[str], *, base: int | None = None) -> None:
    """Write a model to a small text file, which every later release of spl1 will read.

    The file holds no pickle. If saving fails or is interrupted, an earlier file stays whole.

    Parameters
    ----------
    model : Fit, Path, a fitted estimator of spl1's, or a pipeline of `Encoder` and one
        Its loss must be a built-in one, and its labels numbers, booleans or strings. Of a
        pipeline's words and levels, only those with a coefficient are kept.
    path : str or path-like
    base : {0, 1}, optional
        The index of the first column in the LIBSVM file that it was trained on.
    """
    check_columns(base, None)
    document = describe(model) | {"base": None if base is None else int(base)}
    try:
        check(document)  # write nothing that `load` would refuse
    except ValueError as error:
        raise ValueError(f"this model cannot be saved: {error}") from None
    if (version := version_for(document)) == 1:
        document = {name: value for name, value in document.items() if name not in FLAGS}
    body = json.dumps(document, allow_nan=False).encode()
    write_atomically(path, b"spl1 model %d\n%s\ncrc32 %08x\n" % (version, body, zlib.crc32(body)))


def load(path: str | os.PathLike[str], *, return_base: bool = False) -> Any:
    """Read a model that `save` wrote. Nothing in the file is ever run.

    Parameters
    ----------
    path : str or path-like
    return_base : bool
        Also return the base that was saved.

    Returns
    -------
    model : Fit, Path, estimator or pipeline
        Of the class that was saved, with the same predictions. A `Fit` comes without its history.
        An estimator comes without cross-validation's scores or path, and with defaults for settings
        that are not plain numbers or strings.
    base : int or None
        Only with `return_base`.

    Raises
    ------
    ValueError
        If the file is not a model file, or is truncated, damaged, or from a newer release.
    """
    name = os.fsdecode(path)
    with open(name, "rb") as file:
        try:
            model, base = _read(file)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return (model, base) if return_base else model


def _read(file: BinaryIO) -> tuple[Any, int | None]:
    """The model and the base."""
    heading = re.fullmatch(rb"spl1 model ([1-9]\d*)\r?\n", file.readline(32))
    if not heading:
        raise ValueError("this is not an spl1 model file")
    if (version := int(heading[1])) > VERSION:
        raise ValueError(
            f"the file has format {version}, and this release reads up to {VERSION}: upgrade spl1"
        )
    body = file.readline().rstrip(b"\r\n")
    checksum = re.fullmatch(rb"crc32 ([0-9a-f]{8})\s*", file.read(64))
    if not checksum:
        raise ValueError("the file is truncated or damaged: it does not end with its checksum")
    if int(checksum[1], 16) != zlib.crc32(body):
        raise ValueError("the file is damaged: its checksum does not match")
    try:
        document = upgraded(json.loads(body), version)
        check(document)
        return build(document), document["base"]
    except (ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"the file does not hold a valid model: {error}") from None
