"""X behind the few operations that take the time. No layer above knows how it is stored."""

from spl1._matrix.base import Matrix, StoredMatrix
from spl1._matrix.ingest import as_matrix
from spl1._matrix.pack import Pack

__all__ = ["Matrix", "Pack", "StoredMatrix", "as_matrix"]
