"""A `Residual` keeps H @ d within reach as a descent changes its step d.

With K outputs, the working set is the same P columns for each, and coefficient k * P + c belongs
to output k and column c.
"""

cimport cython
from libc.math cimport NAN, isnan, sqrt
from libc.stdint cimport uint32_t

from spl1._kernels.descent.weighted_columns cimport Column, column_add, column_dot
from spl1._kernels.matrix.row_blocks cimport Segment
from spl1._kernels.runtime.simd cimport axpy_dd

import numpy as np


cdef extern from "descent/residuals.h" nogil:
    const int WIDTH
    void table_product(Index, const float*, const uint32_t*, const float*, Index, bint, float*)
    double table_add(
        Index, const float*, const uint32_t*, const float*, const float*, bint, const float*,
        float*, Index,
    )


cdef class Residual:
    """The effect of a step d. A column's entries for the outputs lie `stride` apart.

    `cleared` gives another for d = 0. Its `unit` is about the size of sqrt(d @ H @ d), which keeps
    float32 in range. Zero keeps this one's unit.

    `costs` gives each column's work, and whether neighbours are quicker to read together.

    `extrapolate(earlier, momentum)` adds momentum * (d - the earlier d), and leaves in `earlier`
    the d that this one had.
    """

    cdef void products(self, Index column, double* out, Index stride) noexcept nogil:
        """The column's entries of H @ d."""

    cdef double add(self, Index column, const double* step, Index stride) noexcept nogil:
        """Add a step in the column's coefficients to d, and return step @ H @ step."""
        return 0

    cdef double settle(self, bint forced) noexcept nogil:
        """Move the intercepts to their best, if that is due, and return the decrease."""
        return 0

    cdef double finish(self) except? -1:
        """Do what is due at the end of a sweep, and return the decrease."""
        return self.settle(True)

    def copy(self):
        other = self.cleared()
        self.extrapolate(other, 0)
        return other

    def product(self):
        """H @ d"""
        cdef double[::1] out = np.empty(self.outputs * self.count + 1)
        cdef Index column
        with nogil:
            for column in range(self.count):
                self.products(column, &out[column], self.count)
        return out.base[:self.outputs * self.count]

    def form(self, step):
        """d @ H @ d, where `step` is d."""
        return np.einsum("i,i", step, self.product())

    def advance(self, const double[::1] step):
        """Add a step to d."""
        cdef Index column, k
        with nogil:
            for column in range(self.count):
                for k in range(self.outputs):
                    if step[k * self.count + column] != 0:
                        self.add(column, &step[column], self.count)
                        break
            self.settle(True)


cdef void extrapolate(
    Index n, cython.floating* latest, cython.floating* earlier, cython.floating momentum
) noexcept nogil:
    cdef cython.floating value
    cdef Index i
    for i in range(n):
        value = latest[i]
        latest[i] = value + momentum * (value - earlier[i])
        earlier[i] = value


cdef class ProductResidual(Residual):
    """H @ d itself, for an H that is known only by its products."""

    def __init__(self, matvec, Index count):
        self.matvec = matvec
        self.outputs = 1
        self.count = count
        self.kept = np.zeros(count + 1)

    def cleared(self, double unit=0):
        return ProductResidual(self.matvec, self.count)

    def extrapolate(self, ProductResidual earlier, double momentum):
        extrapolate(self.count, &self.kept[0], &earlier.kept[0], momentum)

    def product(self):
        return self.kept.base[:self.count].copy()

    def advance(self, step):
        self.add_product(self.matvec(step))

    def add_product(self, product):
        """`advance`, given H times the step."""
        self.kept.base[:self.count] += product


@cython.final
cdef class GramResidual(ProductResidual):
    """The same for an H that is written out."""

    def __init__(self, gram):
        super().__init__(None, len(gram))
        self.gram = gram
        self.diagonal = np.maximum(gram.diagonal(), 0)

    def cleared(self, double unit=0):
        return GramResidual(self.gram.base)

    def costs(self):
        return np.full(self.count, self.count / 4 + 1), np.zeros(self.count, np.uint8)

    def advance(self, step):
        Residual.advance(self, step)

    cdef void products(self, Index column, double* out, Index stride) noexcept nogil:
        out[0] = self.kept[column]

    cdef double add(self, Index column, const double* step, Index stride) noexcept nogil:
        axpy_dd(self.count, step[0], &self.gram[column, 0], &self.kept[0])
        return step[0] * step[0] * self.gram[column, column]


cdef class ColumnResidual(Residual):
    """For H = A'A, the working residual A @ d of weighted_columns.pyx."""

    def __init__(self, WeightedColumns design, diagonal, double unit=1):
        self.design = design
        self.unit = unit
        self.diagonal = diagonal
        self.outputs = 1
        self.count = design.count
        self.u = np.zeros(design.n_rows, np.float32)
        self.entries = &self.u[0]

    def cleared(self, double unit=0):
        return ColumnResidual(self.design, self.diagonal, unit or self.unit)

    def holding(self, u, double mean_component, double unit):
        """Another that starts at this working residual, as if from an earlier step."""
        cdef ColumnResidual other = self.cleared(unit)
        other.u.base[:] = u
        other.mean_component = mean_component
        return other

    def costs(self):
        return self.design.costs()

    def extrapolate(self, ColumnResidual earlier, double momentum):
        with nogil:
            extrapolate(self.u.shape[0], &self.u[0], &earlier.u[0], <float> momentum)
        extrapolate(1, &self.mean_component, &earlier.mean_component, momentum)

    def advance(self, step):
        self.mean_component += self.design.matvec(step, self.unit, self.u.base)[1]

    def form(self, step):
        return self.design.squared_norm(self.u.base, self.mean_component, self.unit)

    def product(self):
        return self.design.rmatvec(self.u.base, self.mean_component, self.unit)

    cdef void products(self, Index column, double* out, Index stride) noexcept nogil:
        cdef const Column* own = self.design.columns + column
        out[0] = column_dot(own, Segment(0, own.length), self.entries)
        out[0] = (out[0] - own.mean_component * self.mean_component) * own.scale * self.unit

    cdef double add(self, Index column, const double* step, Index stride) noexcept nogil:
        cdef const Column* own = self.design.columns + column
        cdef double factor = step[0] * own.scale / self.unit
        if factor != 0 and own.curvature > 0:
            column_add(own, Segment(0, own.length), factor, self.entries)
            self.mean_component += factor * own.mean_component
        return step[0] * step[0] * own.curvature


@cython.final
cdef class CoupledResidual(ColumnResidual):
    """For H = A'(I - M)A. Steps see the upper bound A'A, and `finish` corrects them for M.

    For the Cox loss, that alternates between the coefficients and the baseline hazard.
    `coupled_part` is that of `CoupledHessian`.
    """

    cdef object coupled_part
    cdef object settled_u
    cdef double settled_mean
    cdef double known_form  # or NaN: it is known for free after one step from zero

    def __init__(self, WeightedColumns design, diagonal, coupled_part, double unit=1):
        super().__init__(design, diagonal, unit)
        self.coupled_part = coupled_part
        self.settled_u = np.zeros_like(self.u)

    def cleared(self, double unit=0):
        return CoupledResidual(self.design, self.diagonal, self.coupled_part, unit or self.unit)

    def extrapolate(self, CoupledResidual earlier, double momentum):
        ColumnResidual.extrapolate(self, earlier, momentum)
        earlier.mark_settled()
        self.mark_settled()

    def advance(self, step):
        cdef bint from_zero = self.known_form == 0
        ColumnResidual.advance(self, step)
        cdef double form = ColumnResidual.form(self, step) - 2 * self.finish()
        self.known_form = form if from_zero else NAN

    def form(self, step):
        return Residual.form(self, step) if isnan(self.known_form) else self.known_form

    cdef double finish(self) except? -1:
        """Apply I - M to what has been added since the last time, and return the decrease."""
        u = self.u.base
        part, form = self.coupled_part(u - self.settled_u, self.mean_component - self.settled_mean)
        u -= part
        self.mark_settled()
        return form * self.unit * self.unit / 2

    cdef mark_settled(self):
        self.settled_u[:] = self.u.base
        self.settled_mean = self.mean_component
        self.known_form = NAN


@cython.final
cdef class TableResidual(Residual):
    """For several outputs: each row's Hessian times the change of its predictions, in float32.

    The table has a row's outputs side by side, so one reading of a column serves them all. The
    intercepts are a column of their own, which takes a Newton step every so often.
    """

    cdef WeightedColumns design
    cdef Column constant
    cdef const float[::1] weights
    cdef const float[:, ::1] p
    cdef float[:, ::1] table
    cdef const double[:, ::1] inverse
    cdef bint coupled
    cdef double unit, weight_unit, unsettled
    cdef Index width
    cdef float[::1] lanes
    cdef double[:, ::1] spare

    def __init__(
        self, WeightedColumns design, weights, double weight_unit, p, bint coupled, inverse
    ):
        """The columns are stored with equal row weights. `table_add` says how the rows' Hessians
        come from weight_unit * weights and p, which `by_rows` has laid out.

        `inverse` is that of the intercepts' Hessian, or one row with its diagonal if the outputs
        are not coupled. Without intercepts it is zero.
        """
        cdef const float[::1] constant = design.sqrt_weights
        self.design = design
        self.weights = weights
        self.weight_unit = weight_unit
        self.p = p
        self.coupled = coupled
        self.inverse = inverse
        self.unit = 1
        self.outputs = inverse.shape[1]
        self.count = design.count
        self.width = padded(self.outputs)
        self.constant = Column(
            <float*> &constant[0], NULL, design.n_rows, 1 / design.sqrt_weights.max(), 0, 0, 0, 0
        )
        self.table = np.zeros((design.n_rows, self.width), np.float32)
        self.lanes = np.zeros(self.width, np.float32)
        self.spare = np.empty((2, self.outputs))

    def measure(self, const float[:, ::1] curvatures):
        """Find H's diagonal from the rows' own, over weight_unit. Without p, a row has one."""
        cdef double[:, ::1] diagonal = np.empty((self.outputs, self.count))
        cdef const Column* own
        cdef Index column, k, width = curvatures.shape[1]
        with nogil:
            for column in range(self.count):
                own = self.design.columns + column
                table_product(
                    own.length, own.values, own.rows, &curvatures[0, 0], width, True, &self.lanes[0]
                )
                for k in range(self.outputs):
                    diagonal[k, column] = (
                        self.lanes[k if self.p is not None else 0] * self.weight_unit * own.scale**2
                    )
        self.diagonal = diagonal.base.ravel()

    def cleared(self, double unit=0):
        cdef TableResidual other = TableResidual(
            self.design, self.weights, self.weight_unit, self.p, self.coupled, self.inverse
        )
        other.diagonal = self.diagonal
        other.unit = unit / sqrt(self.weight_unit) or self.unit
        return other

    def costs(self):
        works, sparse = self.design.costs()
        return works * self.width / 2, sparse

    def extrapolate(self, TableResidual earlier, float momentum):
        with nogil:
            extrapolate(
                self.design.n_rows * self.width, &self.table[0, 0], &earlier.table[0, 0], momentum
            )

    cdef void products(self, Index column, double* out, Index stride) noexcept nogil:
        self.products_of(self.design.columns + column, out, stride)

    cdef double add(self, Index column, const double* step, Index stride) noexcept nogil:
        self.unsettled += self.design.columns[column].length
        return self.add_to(self.design.columns + column, step, stride)

    cdef double settle(self, bint forced) noexcept nogil:
        cdef double* slopes = &self.spare[0, 0]
        cdef double* step = &self.spare[1, 0]
        cdef double decrease = 0
        cdef Index k, other
        # This keeps the intercepts to a small share of the work.
        if self.unsettled <= (0 if forced else 4 * self.design.n_rows):
            return 0
        self.unsettled = 0
        self.products_of(&self.constant, slopes, 1)
        for k in range(self.outputs):
            if self.coupled:
                step[k] = 0
                for other in range(self.outputs):
                    step[k] -= self.inverse[k, other] * slopes[other]
            else:
                step[k] = -self.inverse[0, k] * slopes[k]
            decrease -= step[k] * slopes[k] / 2
        if decrease > 0:
            self.add_to(&self.constant, step, 1)
        return max(decrease, 0)

    cdef void products_of(self, const Column* own, double* out, Index stride) noexcept nogil:
        cdef Index k
        table_product(
            own.length, own.values, own.rows, &self.table[0, 0], self.width, False, &self.lanes[0]
        )
        for k in range(self.outputs):
            out[k * stride] = self.lanes[k] * (own.scale * self.unit * self.weight_unit)

    cdef double add_to(self, const Column* own, const double* step, Index stride) noexcept nogil:
        cdef Index k
        for k in range(self.width):
            self.lanes[k] = step[k * stride] * (own.scale / self.unit) if k < self.outputs else 0
        return self.unit * self.unit * self.weight_unit * table_add(
            own.length, own.values, own.rows, &self.weights[0],
            NULL if self.p is None else &self.p[0, 0], self.coupled, &self.lanes[0],
            &self.table[0, 0], self.width,
        )


cdef inline Index padded(Index outputs):
    return outputs + WIDTH - 1 - (outputs - 1) % WIDTH


def by_rows(const double[:, ::1] table, double factor=1):
    """The transpose of a multiple of a table of outputs by rows, in float32, padded with zeros."""
    cdef float[:, ::1] out = np.zeros((table.shape[1], padded(len(table))), np.float32)
    cdef Index i, k, first = 0, rows = table.shape[1]
    cdef double value
    with nogil:
        while first < rows:
            for k in range(table.shape[0]):
                for i in range(first, min(first + 64, rows)):
                    value = factor * table[k, i]
                    out[i, k] = value if value > 1e-18 else 0  # clear of slow subnormal products
            first += 64
    return out.base
