# Vectors, and tables with a row for each replicate: how sure their mean is.

from libc.math cimport ceil, floor, ldexp, log2, pow
from libc.string cimport memmove

ctypedef double* Vector
ctypedef const double* Given

# A run stops at the first interval that is narrow enough, which favours lucky ones, and means over
# Sobol points have heavier tails than normal. Intervals built for 99.5% make up for both. These are
# the 0.9975 quantiles of the normal law, and of Student's with 1 to 15 degrees of freedom.
cdef extern from * nogil:
    """
    static const double hg_quantiles[16] = {
        2.80703376834, 127.321336469, 14.0890472756, 7.45331850515,
        5.59756836708, 4.77334060486, 4.31682710363, 4.02933717764,
        3.83251868534, 3.6896623923, 3.58140620209, 3.49661417325,
        3.42844424229, 3.37246794101, 3.32569581784, 3.28603857095
    };
    """
    const double* hg_quantiles


cdef inline double larger(double a, double b) noexcept nogil:
    """Unlike `max`, it passes a NaN on."""
    return a if a > b or isnan(a) else b


cdef inline void vector_copy(Vector to, Given source, size_t count) noexcept nogil:
    memcpy(to, source, count * sizeof(double))


cdef inline void vector_fill(Vector to, double value, size_t count) noexcept nogil:
    cdef size_t i
    for i in range(count):
        to[i] = value


cdef bint all_finite(Given values, int64_t count) noexcept nogil:
    cdef int64_t k
    for k in range(count):
        if not isfinite(values[k]):
            return False
    return True


cdef bint any_nonzero(Given values, size_t count) noexcept nogil:
    cdef size_t k
    for k in range(count):
        if values[k] != 0:
            return True
    return False


cdef double length_in(Given vector, Given units, size_t count) noexcept nogil:
    """The largest magnitude, in units."""
    cdef double length = 0
    cdef size_t i
    for i in range(count):
        length = larger(length, fabs(vector[i] / units[i]))
    return length


cdef double distance_in(Given a, Given b, Given units, size_t count) noexcept nogil:
    cdef double length = 0
    cdef size_t i
    for i in range(count):
        length = larger(length, fabs((a[i] - b[i]) / units[i]))
    return length


cdef inline double column_mean(Given column, int rows, size_t stride) noexcept nogil:
    cdef double total = 0
    cdef int r
    for r in range(rows):
        total += column[r * stride]
    return total / rows


cdef inline double column_squares(
    Given column, int rows, size_t stride, double centre
) noexcept nogil:
    cdef double total = 0, gap
    cdef int r
    for r in range(rows):
        gap = column[r * stride] - centre
        total += gap * gap
    return total


cdef inline double column_deviation(Given column, int rows, size_t stride) noexcept nogil:
    return sqrt(column_squares(column, rows, stride, column_mean(column, rows, stride)) / rows)


cdef void rows_mean(Given table, int rows, size_t count, Vector out) noexcept nogil:
    cdef size_t i
    for i in range(count):
        out[i] = column_mean(table + i, rows, count)


cdef double student(int count) noexcept nogil:
    """For a mean of `count`. Past the table, Fisher's expansion (Abramowitz and Stegun, 26.7.5)."""
    if count <= 16:
        return hg_quantiles[max(count - 1, 0)]
    cdef double z = hg_quantiles[0], q = z * z, v = count - 1
    cdef double series = ((((79 * q + 776) * q + 1482) * q - 1920) * q - 945) / 92160 / v
    series = (series + (((3 * q + 19) * q + 17) * q - 15) / 384) / v
    series = (series + ((5 * q + 16) * q + 3) / 96) / v
    return z * (1 + (series + (q + 1) / 4) / v)


# Below, `errors` holds each replicate's distance from their mean, at the scale of that mean's
# error. A single replicate is an exact one, and has no such row.

cdef inline double replicate_spread(Given errors, int rows, size_t stride) noexcept nogil:
    """The standard deviation of one replicate."""
    return sqrt(column_squares(errors, rows, stride, 0) * rows / max(rows - 1, 1))


cdef inline double half_width(
    Given errors, int rows, size_t stride, double least_spread
) noexcept nogil:
    """Of Student's interval, but no less than that of replicates with `least_spread`."""
    if rows < 2:
        return 0
    return student(rows) * larger(replicate_spread(errors, rows, stride), least_spread) / sqrt(rows)


cdef inline double mean_half_width(Given column, int rows, size_t stride) noexcept nogil:
    """The same from the replicates themselves."""
    return student(rows) * column_deviation(column, rows, stride) / sqrt(max(rows - 1, 1))


cdef double median(Vector values, int count) noexcept nogil:
    """Sorts them."""
    cdef int k, j
    for k in range(1, count):
        j = k
        while j and values[j - 1] > values[j]:
            values[j - 1], values[j] = values[j], values[j - 1]
            j -= 1
    return (values[(count - 1) // 2] + values[count // 2]) / 2


cdef double usual_noise(Given column, int rows, size_t stride, Vector work) noexcept nogil:
    """The standard error of the replicates' mean, had none of them met a rare event."""
    cdef double quartile = 0.6744897501960817  # Of the normal law.
    cdef int r
    for r in range(rows):
        work[r] = column[r * stride]
    cdef double centre = median(work, rows)
    for r in range(rows):
        work[r] = fabs(work[r] - centre)
    return median(work, rows) / quartile / sqrt(rows)
