"""The cores of a process in which OpenMP binds threads to *places*, which are sets of cores.

With OMP_PROC_BIND or OMP_PLACES set, GNU OpenMP binds the thread that loads it to the first place.
Threads, child processes and libraries that start later then see that place alone. This includes
a second copy of OpenMP: scikit-learn's wheels carry their own.
"""

import ctypes
import os
from functools import cache
from importlib import import_module

BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")
# Values of omp_proc_bind_t under which a parallel region stays within its caller's affinity.
BIND_FALSE = 0
BIND_PRIMARY = 2


def _binding_is_requested() -> bool:
    return hasattr(os, "sched_setaffinity") and any(map(os.environ.get, BINDING_VARIABLES))


def _places(openmp: ctypes.CDLL) -> list[set[int]]:
    places = []
    for place in range(openmp.omp_get_num_places()):
        cores = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
        openmp.omp_get_place_proc_ids(place, cores)
        places.append(set(cores))
    return places


@cache
def _place_lists() -> list[list[set[int]]]:
    """The places of each loaded OpenMP library that spreads its threads over them."""
    if not _binding_is_requested():
        return []
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController().select(user_api="openmp").lib_controllers
    return [
        _places(library.dynlib)
        for library in libraries
        if hasattr(library.dynlib, "omp_get_num_places")
        and library.dynlib.omp_get_proc_bind() not in (BIND_FALSE, BIND_PRIMARY)
    ]


def cores_of_all_places() -> set[int]:
    """The cores that OpenMP binds threads to.

    Empty if it binds none, or if the caller has moved this thread away from the first place.
    """
    cores: set[int] = set()
    for places in _place_lists():
        if places and places[0] <= os.sched_getaffinity(0):
            cores.update(*places)
    return cores


def load_openmp() -> None:
    """Load the kernels' OpenMP where it sees every core, and keep the calling thread's affinity."""
    if not _binding_is_requested():
        return
    affinity = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, affinity | cores_of_all_places())
        import_module("spl1._kernels.runtime.threads")
    finally:
        os.sched_setaffinity(0, affinity)
        _place_lists.cache_clear()
