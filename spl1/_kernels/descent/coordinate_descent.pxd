from libc.stdint cimport uint64_t

from spl1._kernels.descent.residuals cimport Residual
from spl1._kernels.descent.rounds cimport ConcurrentRounds, Round, SerialRounds, Updater
from spl1._kernels.runtime.threads cimport Index

cdef enum:
    # A score's histogram bin is the top ten bits of its float32: sign, exponent and one bit more.
    BINS = 512
    BIN_SHIFT = 22
    # An item at zero is idle if its last slope was below this share of what would move it.
    IDLE_PERCENT = 90


cdef class GreedySubset:
    cdef const double[::1] works
    cdef double work
    cdef double[::1] scores
    cdef double[::1] decreases  # from each item's latest update
    cdef double histogram[BINS]  # the items' work by score, which saves a sort
    cdef void update_scores(self, double total) noexcept nogil
    cdef double threshold(self) noexcept


cdef class Schedule:
    cdef const double[::1] works
    cdef const unsigned char[::1] streamed
    cdef Index n_rows
    cdef int max_threads
    cdef bint row_blocked, is_random
    # Set by `select`.
    cdef Index[::1] chosen
    cdef Index[:, ::1] spans  # the first place of each among the chosen, and one past its last
    cdef Index n_spans, count
    cdef double work
    cdef int threads, rounds
    cdef bint by_row_blocks
    # Set by `shuffle`. Thread t's share of round r starts at order[cuts[r * threads + t]].
    cdef uint64_t random_state
    cdef Index[::1] order, cuts
    cdef void select(self, const double* scores, double min_score) noexcept nogil
    cdef void plan_rounds(self) noexcept nogil
    cdef void shuffle(self) noexcept nogil
    cdef Round round_at(self, int number, int first, int most) noexcept


cdef class Sweeper(Updater):
    cdef readonly object slopes
    cdef bint is_greedy
    cdef GreedySubset greedy
    cdef Schedule schedule
    cdef SerialRounds serial
    cdef ConcurrentRounds concurrent  # None if every round is serial
    cdef readonly int at_once  # the most threads that may step at the same time
    cdef Index credit  # see UNDO_COST
    cdef double[::1] awake  # one for each item that the next pass visits, and else zero
    cdef int until_full_pass
    cdef bint is_idle(self, Index item) noexcept nogil
    cdef double run_sweep(self, Residual residual, bint alone) except? -1
    cdef double run_greedy_passes(self, double min_rate) except? -1
    cdef double rate(self, double decrease) noexcept
    cdef double run_pass(self) except? -1
    cdef int run_round(self, Round batch) except -1
