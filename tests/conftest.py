import gc
import sys
import types
from contextlib import contextmanager

import pytest

from spl1._kernels.runtime import threads
from spl1._runtime.threads import usable_cores
from spl1.solvers._registry import SOLVERS


def pytest_addoption(parser):
    meaning = "skip the tests that need CVXPY, on a platform where it cannot be installed"
    parser.addoption("--without-cvxpy", action="store_true", help=meaning)


def pytest_configure(config):
    def attribute(name):
        if name.startswith("_"):
            raise AttributeError(name)
        pytest.skip("needs CVXPY", allow_module_level=True)

    if config.getoption("--without-cvxpy"):
        sys.modules["cvxpy"] = types.ModuleType("cvxpy")
        sys.modules["cvxpy"].__getattr__ = attribute


@pytest.fixture(params=[kind._name for kind in SOLVERS])
def solver(request):
    """The name of each solver in turn."""
    return request.param


@pytest.fixture
def threaded():
    """Send even tiny inputs through the parallel code."""
    earlier = threads.set_threshold(1)
    yield
    threads.set_threshold(earlier)


@pytest.fixture
def split_for(monkeypatch):
    """A context in which work is split as for so many cores. One thread runs all the parts."""
    if not threads.OPENMP_VERSION:
        pytest.skip("without OpenMP, work is never split")
    set_limits = threads.set_limits

    @contextmanager
    def context(cores):
        with monkeypatch.context() as patch:
            patch.setattr(threads, "set_limits", lambda *_: set_limits(cores, 1))
            set_limits(cores, 1)
            threads.set_worker_limit(cores)
            try:
                assert threads.thread_count() == cores
                yield
            finally:
                threads.set_worker_limit(0)
                set_limits(usable_cores(), usable_cores())

    return context


@pytest.fixture
def row_blocked():
    """Send even tiny inputs through the code for millions of rows."""
    earlier = threads.set_row_block_bytes(256)
    yield
    threads.set_row_block_bytes(earlier)


@pytest.fixture
def no_garbage_collection():
    """Let every interrupt arrive: Python drops one raised in a finaliser or a collector's callback.

    Earlier tests leave both behind. Dask, for one, times each collection with a callback.
    """
    gc.disable()
    yield
    gc.enable()
