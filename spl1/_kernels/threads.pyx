"""The one parallel loop. Every threaded kernel is a `Job` that it runs.

Work is cut into *parts*, whose number depends only on the work and on the thread limit, and
partial results are added in the order of the parts. How many threads then run the parts (fewer in
a forked child, or beside other fits) changes the time but never the bits.
"""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define SPL1_OPENMP _OPENMP
    #else
    #define SPL1_OPENMP 0
    #define omp_get_max_threads() 1
    #endif
    """
    const int SPL1_OPENMP
    int omp_get_max_threads() noexcept nogil

OPENMP_VERSION = SPL1_OPENMP

# Starting a team costs about 2 microseconds when it is awake and 50 when it sleeps.
cdef double min_work_per_part = 20000
# Signals are looked at after each thread has done this much: some tens of milliseconds.
cdef double work_between_signals = 4e6
cdef int usable_cores = MAX_PARTS
cdef int team_limit = MAX_PARTS


def set_limits(int cores, int team):
    """Cut work for at most `cores` threads, and run it on at most `team`."""
    global usable_cores, team_limit
    usable_cores, team_limit = min(cores, MAX_PARTS), team


def set_threshold(double work):
    """Set the least work that earns a thread, and return the earlier value. For tests."""
    global min_work_per_part
    earlier, min_work_per_part = min_work_per_part, work
    return earlier


def thread_count():
    """How many parts a large job is cut into."""
    return parts_for(1e300)


cdef int parts_for(double work) noexcept nogil:
    return <int> max(1, min(work / min_work_per_part, omp_get_max_threads(), usable_cores))


cdef void split_evenly(Split* split, Index count, int parts, double work) noexcept nogil:
    cdef int part
    split.parts, split.work = parts, work
    for part in range(parts + 1):
        split.cuts[part] = count * part // parts


cdef class Job:
    """A loop body with its operands."""

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        """Do the items first <= item < last. A long part comes in several calls, in order."""

    cdef int execute(self, const Split* split) except -1:
        """Run every part without the GIL, in slabs so that Ctrl-C is noticed."""
        cdef int part, team = min(split.parts, parts_for(split.work), team_limit)
        cdef Index slab, slabs = 1 + <Index> (split.work / (team * work_between_signals))
        for slab in range(slabs):
            if team > 1:
                for part in prange(split.parts, nogil=True, num_threads=team, schedule="dynamic"):
                    run_slab(self, split, part, slab, slabs)
            else:
                with nogil:
                    for part in range(split.parts):
                        run_slab(self, split, part, slab, slabs)
            PyErr_CheckSignals()
        return 0

    cdef int execute_evenly(self, Index count, double work) except -1:
        """Run `count` items of equal cost, and return the number of parts."""
        cdef Split split
        split_evenly(&split, count, parts_for(work), work)
        self.execute(&split)
        return split.parts


cdef inline void run_slab(
    Job job, const Split* split, int part, Index slab, Index slabs
) noexcept nogil:
    cdef Index start = split.cuts[part], length = split.cuts[part + 1] - start
    job.run(part, start + length * slab // slabs, start + length * (slab + 1) // slabs)
