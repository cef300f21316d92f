"""Data on a Dask cluster. `spl1.solve`, `spl1.path` and the estimators take its arrays as X."""

from importlib.util import find_spec as _find_spec

if _find_spec("distributed") is None:
    raise ImportError("spl1 needs Dask and its distributed scheduler: install spl1[dask]")

from spl1.distributed._svmlight import read_svmlight

__all__ = ["read_svmlight"]
