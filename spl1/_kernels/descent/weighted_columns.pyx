"""The weighted design A of IRLS, on some columns, in float32. The Hessian is H = A'A.

A is X with each row multiplied by the square root of its weight, which is the loss's curvature. If
there is an intercept, each column is first centred at its weighted mean. `sqrt_weights` is the
vector of those square roots, normalised to length one, so centring removes the component along it.

Nearly full columns are stored densely, and centred before they are rounded. The others keep their
zeros, and are centred implicitly: see `Column`. The working residual of a step d is held likewise,
as a float32 vector u and two numbers:

    A d = residual_scale * (u - mean_component * sqrt_weights).

The scales keep float32 in range, whatever the units of X and y. A row of weight zero is stored as
zeros, whatever finite values it holds.
"""

from libc.float cimport FLT_MIN
from libc.math cimport fabs, sqrt
from libc.string cimport memset

from spl1._kernels.matrix.major_axis cimport (
    DENSE, INDEX64, SINGLE, MajorAxisJob, MajorAxisView, address, chosen_line, index_at, line_dot,
    line_segment, refined_mean, value_at,
)
from spl1._kernels.matrix.row_blocks cimport segment_of
from spl1._kernels.runtime.simd cimport (
    centre_d, centre_f, divide_by_roots, reweight_dense, square_roots, squared_distance,
)
from spl1._kernels.runtime.threads cimport Job, Split, row_block_bits, parts_for

import numpy as np

# The struct `Column`, for NumPy.
COLUMN = np.dtype([
    ("values", np.uintp), ("rows", np.uintp), ("length", np.int64), ("scale", float),
    ("mean_component", float), ("centre", float), ("curvature", float), ("mean_abs_entry", float),
], align=True)
assert COLUMN.itemsize == sizeof(Column)
# NumPy copies plain bytes many times faster than it copies fields.
RECORD = np.dtype((np.void, COLUMN.itemsize))

# Vector instructions make a dense column the faster once it is about this full.
cdef double DENSE_SHARE = 0.25
# Dropping the rows of no weight pays once no more than this share of the rows is left.
cdef double COMPACT_BELOW = 0.95
# Float32 sums cannot resolve a centred curvature below this share of the uncentred one.
cdef double MIN_CENTRED_SHARE = 1e-6
# A row with less than this share of the weight is dropped, to avoid slow subnormal products.
cdef double MIN_WEIGHT_SHARE = 1e-24
# A column whose standard deviation is below this share of its mean needs a more accurate mean.
cdef double NEARLY_CONSTANT = 1e-7
# Below this share, what centring leaves is rounding error, and must not look like a feature.
cdef double CONSTANT = 1e-14


def normalised_sqrt_weights(const double[::1] weights, double total):
    """sqrt(weights / total) in float32, with zeros for negligible weights."""
    result = np.empty(weights.shape[0], np.float32)
    cdef float[::1] out = result
    cdef double factor = 1 / total if total > 0 else 0
    if out.shape[0]:
        with nogil:
            square_roots(out.shape[0], &weights[0], factor, MIN_WEIGHT_SHARE, &out[0])
    return result


def over_roots(const double[::1] vector, const float[::1] sqrt_weights, double factor):
    """u = factor * vector / sqrt_weights, with zeros where those are, and u @ sqrt_weights."""
    cdef float[::1] u = np.empty(vector.shape[0], np.float32)
    cdef double along
    with nogil:
        along = divide_by_roots(u.shape[0], &vector[0], factor, &sqrt_weights[0], &u[0])
    return u.base, along


cdef inline void finish(Column* column, double factor, bint centred) noexcept nogil:
    """Multiply the scale by a factor, and turn `curvature` from a @ a into its final value."""
    cdef double squares = column.curvature
    if not centred:
        column.mean_component = 0
    column.scale *= factor
    column.curvature = max(
        squares - column.mean_component * column.mean_component, MIN_CENTRED_SHARE * squares
    )
    column.curvature *= column.scale * column.scale


cdef class PackJob(MajorAxisJob):
    """Stores a = x * sqrt_weights / scale for each column x, with a @ a as its `curvature`."""

    cdef Column* columns
    cdef const double* weights
    cdef const float* sqrt_weights
    cdef double total
    cdef bint centred

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index item
        cdef Column* column
        cdef Segment s
        for item in range(first, last):
            column = self.columns + item
            if column.rows:
                s = segment_of(self.row_block, column.length)
                column.curvature += pack_line(
                    line_segment(chosen_line(self, item), s), 1 / column.scale, self.sqrt_weights,
                    column.values + s.start, column.rows + s.start, &column.mean_component,
                )
            elif not self.row_block.number:
                column.curvature = self.pack_dense(chosen_line(self, item), column)

    cdef double pack_dense(self, Line x, Column* column) noexcept nogil:
        cdef double mean = line_dot(x, self.weights) / self.total if self.centred else 0
        cdef double squares = self.store_centred(x, mean, column)
        cdef double scaled_mean = fabs(mean) / column.scale
        if sqrt(squares) < NEARLY_CONSTANT * scaled_mean:
            mean = refined_mean(x, self.weights, self.total, mean)
            squares = self.store_centred(x, mean, column)
        if sqrt(squares) <= CONSTANT * scaled_mean:
            memset(column.values, 0, column.length * sizeof(float))
            return 0
        return squares

    cdef double store_centred(self, Line x, double mean, Column* column) noexcept nogil:
        """Store a = (x - mean) * sqrt_weights / scale for every row, and return a @ a."""
        cdef double factor = 1 / column.scale
        cdef float centred_zero = <float> (-mean * factor)
        cdef float* out = column.values
        cdef Index i, n = column.length
        column.centre = mean
        if x.kind == DENSE:
            return centre_d(n, <double*> x.values, mean, factor, self.sqrt_weights, out)
        if x.kind == DENSE | SINGLE:
            return centre_f(n, <float*> x.values, mean, factor, self.sqrt_weights, out)
        for i in range(n):
            out[i] = centred_zero
        for i in range(x.length):
            out[index_at(x, i)] = <float> ((value_at(x, i) - mean) * factor)
        return centre_f(n, out, 0, 1, self.sqrt_weights, out)


cdef class CompactJob(Job):
    """Drops the zeros that sparse columns have stored, such as on a fold's held-out rows."""

    cdef Column* columns

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef Index item, entry, kept
        cdef float* values
        cdef uint32_t* rows
        for item in range(first, last):
            values = self.columns[item].values
            rows = self.columns[item].rows
            if rows:
                kept = 0
                for entry in range(self.columns[item].length):
                    values[kept] = values[entry]
                    rows[kept] = rows[entry]
                    kept += values[entry] != 0
                self.columns[item].length = kept


def pack_columns(
    MajorAxisView lines, const Index[::1] chosen, const double[::1] norms,
    const double[::1] weights, double total, const float[::1] sqrt_weights, bint centred, table,
):
    """Fill a zeroed table of `COLUMN`s from the chosen lines, and return the memory it points to.

    That includes the lines' own row numbers, where they can serve as they are.

    `norms` are those lines' L1 norms, over at least the rows of positive weight. `total` is
    weights.sum(), and `sqrt_weights` is normalised_sqrt_weights(weights, total).
    """
    cdef PackJob job = PackJob(lines, chosen)
    cdef CompactJob compaction = CompactJob()
    cdef Index item, length, size = 1, n = lines.storage.width
    cdef Column* column
    if not job.count or not n or total <= 0:
        return None
    cdef bint compacts = np.count_nonzero(np.asarray(sqrt_weights) != 0) < COMPACT_BELOW * n
    cdef bint shares_rows = not (compacts or lines.storage.kind & INDEX64)
    job.columns = <Column*> address(table)
    for item in range(job.count):
        length = chosen_line(job, item).length
        column = job.columns + item
        column.scale = norms[item] / length if norms[item] > 0 else 1
        column.length = n if length > DENSE_SHARE * n else length
        size += n if column.length == n else (2 - shares_rows) * column.length
    memory = np.empty(size, np.float32)
    cdef float* unused = <float*> address(memory)
    for item in range(job.count):
        column = job.columns + item
        column.values = unused
        unused += column.length
        if column.length < n:
            column.mean_abs_entry = column.scale
            column.rows = <uint32_t*> (chosen_line(job, item).indices if shares_rows else unused)
            unused += 0 if shares_rows else column.length
    job.weights = &weights[0]
    job.sqrt_weights = &sqrt_weights[0]
    job.total = total
    job.centred = centred
    job.cut(accumulates=False, vector_bytes=4)
    job.split.work *= 3  # packing an entry takes about as long as three products with it
    job.execute(&job.split)
    if compacts:
        compaction.columns = job.columns
        compaction.execute(&job.split)
    for item in range(job.count):
        finish(job.columns + item, sqrt(total), centred)
    return memory, lines.arrays[1] if shares_rows else None


cdef class ColumnsJob(Job):
    """A loop over the stored columns, by row blocks if the rows' vector is long."""

    cdef Column* columns
    cdef double* coefficients  # one for each column
    cdef float[::1] u  # one for each row

    cdef int execute_on(self, WeightedColumns design, int parts, Index vector_bytes=4) except -1:
        cdef Split split
        cdef double mean_work = design.work / (design.count + 1)
        self.row_block.bits = row_block_bits(vector_bytes * design.n_rows, mean_work)
        self.columns = design.columns
        split.parts = parts
        split.work = design.work
        cdef Index j = 0
        cdef double work = 0
        cdef int part
        for part in range(parts):
            while j < design.count and work * parts < design.work * part:
                work += column_work(design.columns + j)
                j += 1
            split.cuts[part] = j
        split.cuts[parts] = design.count
        return self.execute(&split)

    cdef inline Segment segment(self, Index j) noexcept nogil:
        return segment_of(self.row_block, self.columns[j].length)


cdef class MatvecJob(ColumnsJob):
    cdef float[:, ::1] others  # to which the parts after the first add

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef float* u = &self.others[part - 1, 0] if part else &self.u[0]
        cdef Index j
        for j in range(first, last):
            if self.coefficients[j] != 0:
                column_add(self.columns + j, self.segment(j), self.coefficients[j], u)


cdef class RmatvecJob(ColumnsJob):
    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef const float* u = &self.u[0]
        cdef Index j
        for j in range(first, last):
            self.coefficients[j] += column_dot(self.columns + j, self.segment(j), u)


cdef class ReweightJob(ColumnsJob):
    cdef const float[:, ::1] pairs  # for each row: new / old and new, of the sqrt_weights

    cdef void run(self, int part, Index first, Index last) noexcept nogil:
        cdef const float* pairs = &self.pairs[0, 0]
        cdef Column* column
        cdef Segment s
        cdef Index j
        for j in range(first, last):
            column = self.columns + j
            s = self.segment(j)
            if not self.row_block.number:
                column.curvature = 0
                column.mean_component = 0
            if column.rows:
                column.curvature += reweight_sparse(
                    s.length, column.rows + s.start, pairs, column.values + s.start,
                    &column.mean_component,
                )
            else:
                column.curvature += reweight_dense(
                    s.length, pairs + 2 * s.start, column.values + s.start, &column.mean_component
                )


cdef class WeightedColumns:
    """The matrix A whose columns a table lists."""

    def __init__(self, table, sqrt_weights, memory):
        cdef Index j
        self.table = table
        self.sqrt_weights = sqrt_weights
        self.memory = memory
        self.columns = <Column*> address(table)
        self.count = len(table)
        self.n_rows = len(sqrt_weights)
        for j in range(self.count):
            self.work += column_work(self.columns + j)

    def costs(self):
        """Each column's work, and whether it is sparse."""
        cdef double[::1] works = np.empty(self.count)
        cdef unsigned char[::1] sparse = np.empty(self.count, np.uint8)
        cdef Index j
        for j in range(self.count):
            works[j] = column_work(self.columns + j)
            sparse[j] = self.columns[j].rows != NULL
        return works.base, sparse.base

    def take(self, places):
        """The matrix of these columns, which may repeat. It shares their entries."""
        table = self.table.view(RECORD).take(places).view(COLUMN)
        return WeightedColumns(table, self.sqrt_weights, self.memory)

    def reweight(self, sqrt_weights, double factor, bint centred):
        """Change the stored columns to other weights, and multiply their scales by a factor.

        The new weights must be zero wherever the old ones are.
        """
        cdef ReweightJob job = ReweightJob()
        cdef const float[::1] old = self.sqrt_weights, new = sqrt_weights
        cdef float[:, ::1] pairs = np.empty((self.n_rows, 2), np.float32)
        cdef Index i
        for i in range(self.n_rows):
            pairs[i, 0] = new[i] / max(old[i], FLT_MIN)
            pairs[i, 1] = new[i]
        job.pairs = pairs
        self.sqrt_weights = sqrt_weights
        job.execute_on(self, parts_for(self.work), vector_bytes=8)
        for i in range(self.count):
            finish(self.columns + i, factor, centred)

    def matvec(self, const double[::1] step, double residual_scale=0, u=None):
        """A @ step, as (u, mean_component, residual_scale). It is added to `u` if that is given.

        Unless the scale is given, it is the norm of the largest column's contribution.
        """
        cdef MatvecJob job = MatvecJob()
        cdef double[::1] factors = np.zeros(self.count + 1)
        cdef double mean_component = 0
        cdef Index j, moving = 0
        if residual_scale == 0:
            for j in range(self.count):
                residual_scale = max(
                    residual_scale, fabs(step[j]) * sqrt(self.columns[j].curvature)
                )
        for j in range(self.count):
            if step[j] != 0 and self.columns[j].curvature > 0:
                factors[j] = step[j] * self.columns[j].scale / residual_scale
                mean_component += factors[j] * self.columns[j].mean_component
                moving += 1
        cdef int part, parts = parts_for(self.work) if moving else 1
        parts = <int> min(parts, 1 + self.work / (self.n_rows + 1))  # each needs a vector
        if u is None:
            u = np.zeros(self.n_rows, np.float32)
        if moving:
            job.coefficients = &factors[0]
            job.u = u
            job.others = np.zeros((parts - 1, self.n_rows), np.float32)
            job.execute_on(self, parts)
            for part in range(parts - 1):
                axpy_ff(self.n_rows, 1, &job.others[part, 0], &job.u[0])
        return u, mean_component, residual_scale

    def rmatvec(self, u, double mean_component, double residual_scale):
        """A' times a working residual."""
        cdef RmatvecJob job = RmatvecJob()
        cdef Index j
        result = np.zeros(self.count)
        cdef double[::1] out = result
        if self.count and self.n_rows:
            job.coefficients = &out[0]
            job.u = u
            job.execute_on(self, parts_for(self.work))
        for j in range(self.count):
            out[j] -= self.columns[j].mean_component * mean_component
            out[j] = out[j] * self.columns[j].scale * residual_scale
        return result

    def squared_norm(self, const float[::1] u, double mean_component, double residual_scale):
        """The squared norm of a working residual, summed in float64."""
        cdef const float[::1] sqrt_weights = self.sqrt_weights
        cdef double total = 0
        if self.n_rows:
            with nogil:
                total = squared_distance(self.n_rows, &u[0], mean_component, &sqrt_weights[0])
        return total * residual_scale * residual_scale
