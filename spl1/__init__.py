"""Fast L1-regularised models on sparse data, each certified by a duality gap."""

from spl1._svmlight import read_svmlight

__all__ = ["read_svmlight"]
