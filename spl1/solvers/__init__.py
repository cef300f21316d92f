"""Solver objects, which hold each published algorithm's settings. Pass one as ``solver=``."""

__all__: list[str] = []
