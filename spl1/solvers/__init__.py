"""Solver objects, which hold each published algorithm's settings. Pass one as ``solver=``."""

from spl1.solvers._abcr import ABCR
from spl1.solvers._active_bcdm import ActiveBCDM
from spl1.solvers._oba import OBA
from spl1.solvers._pdncg import PDNCG

__all__ = ["ABCR", "OBA", "PDNCG", "ActiveBCDM"]
