"""The one parallel loop. Every threaded kernel is a `Job` that it runs.

Work is cut into partitions (`parts`), whose number depends only on the work and on the thread
limit, and partial results are added in the order of the partitions. How many threads run them
(fewer in a forked child, beside other fits, or on a busy machine) changes the time, never the bits.
"""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport parallel, prange

from spl1._kernels.runtime import routes

cdef extern from *:
    """
    #include <time.h>
    #include "runtime/compiler.h"
    #ifdef _OPENMP
    #include <omp.h>
    #define SPL1_OPENMP _OPENMP
    #else
    #define SPL1_OPENMP 0
    #define omp_get_max_threads() 1
    #define omp_set_num_threads(count)
    #define omp_get_wtime() 0.0
    #endif
    /* A worker's limit, or zero. OpenMP's own will not do: MSVC keeps one for the whole process. */
    #ifdef _MSC_VER
    static __declspec(thread) int spl1_worker_limit;
    #else
    static _Thread_local int spl1_worker_limit;
    #endif
    /* Windows counts a thread's CPU time in ticks of 16 ms, which is longer than most regions. */
    static double thread_seconds(void) {
    #if defined(CLOCK_THREAD_CPUTIME_ID) && HAS_GNU_C && !defined(_WIN32)
        struct timespec now;
        clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
        return now.tv_sec + 1e-9 * now.tv_nsec;
    #else
        return omp_get_wtime();
    #endif
    }
    """
    const int SPL1_OPENMP
    int worker_limit "spl1_worker_limit"
    int omp_get_max_threads() noexcept nogil
    void omp_set_num_threads(int count) noexcept nogil
    double omp_get_wtime() noexcept nogil
    double thread_seconds() noexcept nogil

cdef extern from "runtime/affinity.h":
    ctypedef struct SharedAffinity:
        pass
    SharedAffinity* affinity_for_workers(int num_threads) noexcept nogil
    void adopt_affinity(const SharedAffinity* shared) noexcept nogil
    void set_affinity_shared(bint is_shared) noexcept nogil

OPENMP_VERSION = SPL1_OPENMP

# A parallel region takes about 2 microseconds to start if its threads are awake, and 50 if not.
cdef double min_partition_work = 30000
# Signals are checked after this much work: 10 ms in the cache, and up to 200 ms far outside it.
cdef double work_per_chunk = 5e6
# Random access to more than this misses a core's share of the cache, and its TLB.
cdef Index row_block_bytes = 1 << 23
cdef int max_partitions = MAX_PARTS
cdef int max_num_threads = MAX_PARTS
cdef int projected_cores = 0
cdef double projected_seconds = 0, projected_saving = 0

# Contention back-off. A parallel region ends with its slowest thread, so if another process takes
# one of the cores, every region stalls for a time slice. `seconds_saved` sums the regions' CPU time
# minus their wall time, up to MAX_SECONDS_SAVED. When it falls below -MAX_SECONDS_LOST, jobs run on
# one thread for `backoff_factor` times the loss. The factor triples at each back-off, and is reset
# when the sum reaches its cap again.
cdef double MAX_SECONDS_SAVED = 0.002
cdef double MAX_SECONDS_LOST = 0.001
cdef double MAX_BACKOFF_SECONDS = 1
cdef double MIN_BACKOFF_FACTOR = 8
cdef double MAX_BACKOFF_FACTOR = 32
# A job of this much work outlasts a time slice. If it has more partitions than threads, the others
# take over those of a stalled thread, so it ignores the back-off.
cdef double LONG_WORK = 1e7
cdef double seconds_saved = 0
cdef double backoff_until = 0
cdef double backoff_factor = MIN_BACKOFF_FACTOR


def set_limits(int cores, int num_threads):
    """Cut work into at most `cores` partitions, and run them on at most `num_threads` threads."""
    global max_partitions, max_num_threads
    max_partitions = min(cores, MAX_PARTS)
    max_num_threads = num_threads


def get_worker_limit():
    return worker_limit


def set_worker_limit(int count):
    """Give the calling thread's jobs this limit in place of OpenMP's, or with zero cease to."""
    global worker_limit
    worker_limit = count if SPL1_OPENMP else 0


def get_openmp_limit():
    """For tests, as is the next. spl1 itself never changes OpenMP's limit."""
    return omp_get_max_threads()


def set_openmp_limit(int count):
    omp_set_num_threads(count)


def share_affinity(bint is_shared):
    """Give the calling thread's OpenMP workers its CPU affinity, or send them back to places."""
    with nogil:
        set_affinity_shared(is_shared)


def project_onto(int cores):
    """Time serial jobs as if on so many cores, or for zero, stop. For benchmarks.

    Returns the seconds that jobs have taken since the last call, and those that would be saved.
    """
    global projected_cores, projected_seconds, projected_saving
    totals = projected_seconds, projected_saving
    projected_cores = cores
    projected_seconds = projected_saving = 0
    return totals


def set_threshold(double work):
    """Set the least work for one partition, and return the earlier value. For tests."""
    global min_partition_work
    earlier = min_partition_work
    min_partition_work = work
    return earlier


def set_row_block_bytes(Index size):
    """Set the size of a vector's row blocks, and return the earlier value. For tests."""
    global row_block_bytes
    earlier = row_block_bytes
    row_block_bytes = size
    return earlier


def thread_count():
    """How many partitions a large job is cut into."""
    return parts_for(1e300)


cdef int parts_for(double work) noexcept nogil:
    cdef int limit = worker_limit or omp_get_max_threads()
    return <int> max(1, min(work / min_partition_work, limit, max_partitions))


cdef int row_block_bits(Index size, double work_per_column) noexcept:
    """log2 of the number of row blocks for a vector of `size` bytes.

    Blocks are halved until they fit the cache, or would get under 8 entries of a column each.
    """
    cdef int bits = 0
    while size >> bits > row_block_bytes and 2 << bits <= min(work_per_column / 8, MAX_PARTS / 2):
        bits += 1
    return bits if bits and routes.taken("row_blocks") else 0


cdef void split_evenly(Split* split, Index count, int parts, double work) noexcept nogil:
    cdef int part
    split.parts = parts
    split.work = work
    for part in range(parts + 1):
        split.cuts[part] = count * part // parts


cdef class Job:
    """A loop body with its operands."""

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        """Do the items first <= item < last. A partition may come in several calls, in order."""

    cdef int execute(self, const Split* split) except -1:
        """Run every partition without the GIL, in chunks between which Ctrl-C is noticed."""
        cdef int part
        cdef int num_threads = min(split.parts, parts_for(split.work), max_num_threads)
        cdef Index turn, chunk
        cdef Index row_blocks = 1 << self.row_block.bits
        # Short columns go whole into the last row block, so one block may hold much of the work.
        cdef Index chunks = 1 + <Index> (split.work / min(row_blocks, 4) / work_per_chunk)
        cdef double began, cpu_seconds, cpu_before
        cdef bint ignores_backoff = split.work > LONG_WORK and split.parts > num_threads
        cdef SharedAffinity* affinity
        for turn in range(row_blocks * chunks):
            self.row_block.number = turn // chunks
            chunk = turn % chunks
            began = omp_get_wtime()
            if num_threads > 1 and (ignores_backoff or began >= backoff_until):
                cpu_seconds = 0
                affinity = affinity_for_workers(num_threads)
                with nogil:
                    with parallel(num_threads=num_threads):
                        adopt_affinity(affinity)
                        for part in prange(split.parts, schedule="dynamic"):
                            cpu_before = thread_seconds()
                            run_chunk(self, split, part, chunk, chunks)
                            cpu_seconds += thread_seconds() - cpu_before
                    update_backoff(cpu_seconds, began)
            elif projected_cores:
                run_and_project(self, split, chunk, chunks)
            else:
                with nogil:
                    for part in range(split.parts):
                        run_chunk(self, split, part, chunk, chunks)
            PyErr_CheckSignals()
        return 0

    cdef int execute_evenly(self, Index count, double work) except -1:
        """Run `count` items of equal cost, and return the number of partitions."""
        cdef Split split
        split_evenly(&split, count, parts_for(work), work)
        self.execute(&split)
        return split.parts


cdef void run_and_project(Job job, const Split* split, Index chunk, Index chunks) noexcept:
    """Run the parts in turn, and count the time that more cores would have saved."""
    global projected_seconds, projected_saving
    cdef double seconds, total = 0, longest = 0
    cdef int part, cores = min(projected_cores, parts_for(split.work))
    for part in range(split.parts):
        seconds = -omp_get_wtime()
        run_chunk(job, split, part, chunk, chunks)
        seconds += omp_get_wtime()
        total += seconds
        longest = max(longest, seconds)
    projected_seconds += total
    projected_saving += total - max(longest, total / cores)


cdef void update_backoff(double cpu_seconds, double began) noexcept nogil:
    """Record a parallel region that has just ended, and back off if regions are losing time."""
    global seconds_saved, backoff_until, backoff_factor
    cdef double now = omp_get_wtime()
    seconds_saved = min(seconds_saved + cpu_seconds - (now - began), MAX_SECONDS_SAVED)
    if seconds_saved == MAX_SECONDS_SAVED:
        backoff_factor = MIN_BACKOFF_FACTOR
    elif seconds_saved < -MAX_SECONDS_LOST:
        backoff_until = now + min(-backoff_factor * seconds_saved, MAX_BACKOFF_SECONDS)
        backoff_factor = min(3 * backoff_factor, MAX_BACKOFF_FACTOR)
        seconds_saved = 0


cdef inline void run_chunk(
    Job job, const Split* split, int part, Index chunk, Index chunks
) noexcept nogil:
    cdef Index start = split.cuts[part]
    cdef Index length = split.cuts[part + 1] - start
    job.run(part, start + length * chunk // chunks, start + length * (chunk + 1) // chunks)
