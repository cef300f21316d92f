# The multinomial loss, as a part of coordinate_newton.pyx.
#
# With the other classes held still, it is the logistic loss of one class's log odds. So the classes
# are visited in turn, each as a target of `TargetDescent`.

from libc.string cimport memcpy, memset

from spl1._kernels.runtime.simd cimport axpy_ff


cdef extern from "descent/coordinate_newton.h" nogil:
    void raise_to(Index, const float*, float*)
    void add_exponential(Index, const float*, const float*, const float*, float*)
    void to_log_odds(Index, const float*, const float*, float*, float*)
    void from_log_odds(Index, const float*, float*, float, float*)


cdef enum:
    BLOCK_ROWS = 512  # whose sums over the classes stay in the cache
    NEARBY = 3  # waves
    # Two given classes share a wave in at most one epoch of this many. At one in five, fits to text
    # took nine times the epochs.
    EPOCHS_APART = 15


cdef enum Stage:
    EXTRAPOLATE, SUM, VISIT, ADD_WAVE


cdef class ClassDescent(TargetDescent):
    """Descent on the classes of a multinomial loss, in a new random order in each epoch.

    A class's log odds need the sum of the others' exponentials. Taking its own from the total
    would cancel, so that is the sum over the classes before it plus that over those after it.

    The classes go in waves, with one for each thread. Two that step at the same time both correct
    the rows that they compete for, and momentum magnifies that. But a class meets few of its rivals
    in its wave, and others in the next epoch.
    """

    cdef Index[::1] classes
    cdef float[::1] top, before
    cdef float[:, ::1] after
    cdef uint64_t seed
    cdef Stage stage
    cdef Index wave, wave_size  # the place of its first class, and how many a whole one has

    def __init__(self, design, cuts, z, weights, weight_unit, centred):
        TargetDescent.__init__(self, design, cuts, z, weights, weight_unit, centred)
        self.classes = np.arange(len(z))
        self.top, self.before = np.empty((2, self.z.shape[1]), np.float32)
        self.after = np.empty_like(self.z)

    cdef int visit_outputs(self) except -1:
        cdef Split split
        cdef Index size, count = len(self.classes), n = self.z.shape[1]
        cdef double work = ENTRY_COST * (self.design.work / count + n)  # of one class
        self.wave_size = min(parts_for(work * count), 1 + (count - 1) // EPOCHS_APART)
        if parts_for(work * self.wave_size) < self.wave_size or not routes.taken("waves"):
            self.wave_size = 1
        self.shuffle()
        self.stage = EXTRAPOLATE
        self.execute_evenly(count, self.design.work)
        self.stage = SUM
        self.execute_evenly(n, self.z.size)
        for self.wave in range(0, count, self.wave_size):
            size = min(self.wave_size, count - self.wave)
            self.stage = VISIT
            split_evenly(&split, size, size, work * size)
            self.execute(&split)
            self.stage = ADD_WAVE
            self.execute_evenly(n, n * size / 8)
        return 0

    cdef void shuffle(self) noexcept:
        """A wave lasts as long as its slowest class, so nearby classes are sorted by their work."""
        cdef Index[::1] classes = self.classes
        cdef Index k, other, first, run = NEARBY * self.wave_size if self.wave_size > 1 else 1
        for k in range(1, len(classes)):
            other = random_below(&self.seed, k + 1)
            classes[k], classes[other] = classes[other], classes[k]
        for k in range(1, len(classes)):
            first = k - k % run
            while k > first and self.outputs[classes[k]].work > self.outputs[classes[k - 1]].work:
                classes[k], classes[k - 1] = classes[k - 1], classes[k]
                k -= 1

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index place
        if self.stage == ADD_WAVE:
            for place in range(self.wave, min(self.wave + self.wave_size, self.classes.shape[0])):
                axpy_ff(last - first, 1, &self.after[place, 0] + first, &self.before[0] + first)
            return
        while first < last:
            if self.stage == EXTRAPOLATE:
                self.extrapolate_class(first)
            elif self.stage == VISIT:
                self.visit_class(self.wave + first)
            else:
                self.sum_exponentials(first, min(last - first, BLOCK_ROWS))
            first += BLOCK_ROWS if self.stage == SUM else 1

    cdef void extrapolate_class(self, Index k) noexcept nogil:
        cdef Output* output = self.outputs + k
        cdef float shift
        cdef Index i
        self.extrapolate(k)
        shift = output.shift
        output.shift = 0
        if shift:
            for i in range(self.design.n_rows):
                output.z[i] += shift

    cdef void sum_exponentials(self, Index row, Index n) noexcept nogil:
        """Fill `top` and `after` on some rows, and clear `before`.

        The classes that come earlier in a wave have not stepped either, so they count as after.
        """
        cdef float* top = &self.top[row]
        cdef float* before = &self.before[row]
        cdef Index place, last = self.classes.shape[0] - 1
        memcpy(top, self.outputs[last].z + row, n * sizeof(float))
        for place in range(last):
            raise_to(n, self.outputs[place].z + row, top)
        memset(&self.after[last, row], 0, n * sizeof(float))
        for place in range(last, 0, -1):
            add_exponential(
                n, self.outputs[self.classes[place]].z + row, top, &self.after[place, row],
                &self.after[place - 1, row],
            )
        for place in range(last + 1):
            if place % self.wave_size == 0:
                memset(before, 0, n * sizeof(float))
                continue
            add_exponential(n, self.outputs[self.classes[place - 1]].z + row, top, before, before)
            axpy_ff(n, 1, before, &self.after[place, row])
        memset(before, 0, n * sizeof(float))

    cdef void visit_class(self, Index place) noexcept nogil:
        cdef Output* output = self.outputs + self.classes[place]
        cdef Index n = self.z.shape[1]
        cdef float* after = &self.after[place, 0]
        to_log_odds(n, &self.top[0], &self.before[0], after, output.z)
        self.visit_output(self.classes[place])
        from_log_odds(n, &self.top[0], after, output.shift, output.z)
        output.shift = 0
