"""`show_config`."""

import platform
from importlib.metadata import version

from spl1._kernels.runtime import arrays, threads
from spl1._runtime.threads import thread_count


def show_config() -> None:
    """Print how spl1 was built, and what it would use if a fit started now."""
    openmp = f"yes ({threads.OPENMP_VERSION})" if threads.OPENMP_VERSION else "no (serial build)"
    vectors = arrays.VECTOR_INSTRUCTIONS or f"the {platform.machine()} baseline"
    print(f"spl1 {version('spl1')}")
    print(f"OpenMP: {openmp}")
    print(f"threads: {thread_count()}")
    print(f"vector instructions: {vectors}")
    print(f"Python {platform.python_version()}, NumPy {version('numpy')}, SciPy {version('scipy')}")
