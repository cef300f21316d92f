"""From tables and documents to sparse matrices. Only `transformer` imports scikit-learn."""

from spl1._encoders.encoding import Encoding
from spl1._encoders.learning import learn_encoding

__all__ = ["Encoding", "learn_encoding"]
