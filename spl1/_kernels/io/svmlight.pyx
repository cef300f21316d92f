"""The LIBSVM parser: bytes to arrays, with correctly rounded numbers and no use of the locale.

    line = [byte-order mark] [label {"," label}] ["qid:" integer] {index ":" value} ["#" text]

The text is a `bytes` object, so a NUL follows it. Every scan but the one over a comment stops at
a NUL, and so none reads past the end.
"""

import re

import numpy as np

from cpython.conversion cimport PyOS_string_to_double
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_MIN
from libc.math cimport fabs, isfinite
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdio cimport snprintf
from libc.stdlib cimport strtod
from libc.string cimport memcpy, strncmp

ctypedef const char* Text

# One float64 vector this long takes 512 GiB. Hashed features need 2**31 or 2**32 columns.
cdef int64_t max_index = 1LL << 36
MAX_INDEX = max_index

# A line with no field gets one of these in place of its number of labels.
cdef int32_t one_space = -1
cdef int32_t blank_line = -2
ONE_SPACE = one_space
BLANK_LINE = blank_line

cdef enum:
    # Any integer from 1 to 2**64, times a power of ten in this range, is a normal double.
    MIN_POWER = -307
    MAX_POWER = 288
    MAX_EXACT_POWER = 22  # 5**22 < 2**53
    DECISIVE_DIGITS = 768  # the most that a midpoint between two doubles has
    ENTRIES_BETWEEN_SIGNALS = 1 << 19


cdef struct Power:
    # The power of ten lies in [mantissa, mantissa + 1) * 2**exponent, and 2**63 <= mantissa.
    uint64_t mantissa
    int exponent


cdef Power powers[MAX_POWER - MIN_POWER + 1]
cdef double exact_powers[MAX_EXACT_POWER + 1]


cdef tabulate_powers():
    cdef object ten = 10, scale = 1100  # Python integers, with 2**scale > 2**64 / 10**MIN_POWER
    for power in range(MIN_POWER, MAX_POWER + 1):
        scaled = (ten ** max(power, 0) << scale) // ten ** max(-power, 0)
        excess = scaled.bit_length() - 64
        powers[power - MIN_POWER] = Power(scaled >> excess, excess - scale)
    for power in range(MAX_EXACT_POWER + 1):
        exact_powers[power] = ten ** power


tabulate_powers()


class MalformedLine(ValueError):
    """Its arguments are the number of the line and what is wrong with it."""

    def __str__(self):
        return "line {}: {}".format(*self.args)


def parse(bytes text not None, int64_t first_line, bint optional=False, bint several=False):
    """Parse whole lines, without the GIL. Indices stay as written, in value and in order.

    If labels are `optional`, a row may have none, and blank lines are returned as rows too.
    With `several`, a row may have a list of labels, joined by commas.

    Returns the labels; each row's number of labels, line number and end among the entries; each
    entry's index and value; the number of the line that follows; whether the indices rise in
    every row; and the first line whose label is a whole number that had to be rounded, or 0.
    """
    cdef Text at = text, end = at + len(text), start, field
    cdef int64_t colons = 0, line_ends = 0, line = first_line, rounded_line = 0
    cdef int64_t n_labels = 0, n_rows = 0, n_entries = 0, index, previous
    cdef int32_t count
    cdef bint rising = True
    with nogil:
        count_marks(at, end, &colons, &line_ends)
    cdef int64_t commas = text.count(b",") if several else 0
    cdef double[::1] labels = np.empty(line_ends + 1 + commas), values = np.empty(colons)
    cdef int32_t[::1] label_counts = np.empty(line_ends + 1, np.int32)
    cdef int64_t[::1] lines = np.empty(line_ends + 1, np.int64)
    cdef int64_t[::1] row_ends = np.empty(line_ends + 1, np.int64)
    cdef int64_t[::1] indices = np.empty(colons, np.int64)

    with nogil:
        while at < end:
            if strncmp(at, b"\xef\xbb\xbf", 3) == 0:  # on any line, as files get concatenated
                at += 3
            start = at
            field = at = skip_blanks(at)
            if not ends_row(at, end) or (optional and at < end and at[0] != b"#"):
                if ends_row(at, end):
                    count = one_space if at == start + 1 and start[0] == b" " else blank_line
                elif optional and follows_labels(at):
                    count = 0
                else:
                    at = read_number(at, &labels[n_labels])
                    count = 1
                    while several and at != NULL and at[0] == b",":
                        at = read_number(at + 1, &labels[n_labels + count])
                        count += 1
                    if at == NULL or not ends_field(at, end):
                        refuse(field, end, line, is_label=True, several=several)
                    if not rounded_line and count == 1 and fabs(labels[n_labels]) >= 1LL << 53:
                        rounded_line = line if is_rounded(field, at) else 0
                    n_labels += count
                at = skip_query(skip_blanks(at), end)
                previous = -1
                while not ends_row(at, end):
                    field = at
                    at = read_index(at, &index)
                    if at != NULL:
                        at = read_number(at, &values[n_entries])
                    if at == NULL or not ends_field(at, end):
                        refuse(field, end, line, is_label=False, several=False)
                    rising &= index > previous
                    indices[n_entries] = previous = index
                    n_entries += 1
                    at = skip_blanks(at)
                    if n_entries % ENTRIES_BETWEEN_SIGNALS == 0:
                        with gil:
                            PyErr_CheckSignals()
                label_counts[n_rows] = count
                lines[n_rows] = line
                row_ends[n_rows] = n_entries
                n_rows += 1
            at = next_line(at, end)
            line += 1

    return (
        labels.base[:n_labels], label_counts.base[:n_rows], lines.base[:n_rows],
        row_ends.base[:n_rows], indices.base[:n_entries], values.base[:n_entries], line, rising,
        rounded_line,
    )


cdef int is_rounded(Text first, Text last) except -1 with gil:
    """Whether this is a whole number, written out in digits, that no double equals."""
    whole = re.fullmatch(rb"[+-]?0*(\d+)(\.0*)?", first[:last - first])
    return whole is not None and int(whole[1]) != float(whole[1])


cdef void count_marks(Text at, Text end, int64_t* colons, int64_t* line_ends) noexcept nogil:
    """Every entry uses up a colon, and every row but the last a line end."""
    cdef unsigned char some_colons, some_line_ends  # narrow counters fill a vector register
    cdef Py_ssize_t k, length
    while at < end:
        length, some_colons, some_line_ends = min(end - at, 224), 0, 0
        for k in range(length):
            some_colons += at[k] == b":"
            some_line_ends += (at[k] == b"\n") | (at[k] == b"\r")
        colons[0] += some_colons
        line_ends[0] += some_line_ends
        at += length


cdef inline bint is_digit(char character) noexcept nogil:
    return c"0" <= character <= c"9"


cdef inline bint ends_row(Text at, Text end) noexcept nogil:
    return at == end or at[0] in b"\n\r#"


cdef inline bint ends_field(Text at, Text end) noexcept nogil:
    return at[0] == b" " or at[0] == b"\t" or ends_row(at, end)


cdef inline Text skip_blanks(Text at) noexcept nogil:
    while at[0] in b" \t":
        at += 1
    return at


cdef inline Text next_line(Text at, Text end) noexcept nogil:
    while at < end and at[0] not in b"\n\r":
        at += 1
    if at == end:
        return end
    return at + (2 if at[0] == b"\r" and at[1] == b"\n" else 1)


cdef inline bint follows_labels(Text field) noexcept nogil:
    """Whether a qid or an entry starts here."""
    cdef Text at = field
    while is_digit(at[0]):
        at += 1
    return at[0] == b":" or strncmp(field, b"qid:", 4) == 0


cdef inline Text skip_query(Text field, Text end) noexcept nogil:
    """Pass over a well-formed qid, if one starts here."""
    if strncmp(field, b"qid:", 4) != 0:
        return field
    cdef Text first = field + 4 + (field[4] == b"-"), at = first
    while is_digit(at[0]):
        at += 1
    return skip_blanks(at) if at > first and ends_field(at, end) else field


cdef inline Text read_index(Text first, int64_t* index) noexcept nogil:
    """Read digits and a colon. Return what follows, or NULL."""
    cdef Text at = first
    cdef int64_t total = 0
    while is_digit(at[0]) and total <= max_index:
        total = 10 * total + (at[0] - c"0")
        at += 1
    index[0] = total
    return at + 1 if at > first and at[0] == b":" and total <= max_index else NULL


cdef inline Text read_number(Text at, double* number) noexcept nogil:
    """Read a finite decimal number. Return what follows, or NULL."""
    cdef bint negative = at[0] == b"-"
    cdef Text first = at + (negative | (at[0] == b"+")), point, last
    cdef uint64_t digits = 0
    cdef int64_t dropped = 0, power = 0, exponent = 0
    cdef double size

    point = last = read_digits(first, &digits, &dropped)
    if point[0] == b".":
        last = read_digits(point + 1, &digits, &dropped)
        power = point + 1 - last
    if point == first and power == 0:
        return NULL
    at = read_exponent(last + 1, &exponent) if last[0] in b"eE" else last
    power += exponent

    # Two exact operands give one rounding (Clinger 1990).
    if digits <= 1ULL << 53 and power == 0:
        size = <int64_t> digits
    elif digits <= 1ULL << 53 and -MAX_EXACT_POWER <= power < 0:
        size = <int64_t> digits / exact_powers[-power]
    elif not round_quickly(digits, power + dropped, dropped > 0, &size):
        size = round_slowly(first, last, power)
        if not isfinite(size):
            return NULL
    number[0] = size * (1 - 2 * negative)
    return at


cdef inline Text read_digits(Text at, uint64_t* digits, int64_t* dropped) noexcept nogil:
    """Append to `digits` until it has 19, which 64 bits always hold, and count the rest."""
    cdef uint64_t total = digits[0]
    while is_digit(at[0]):
        if total < 1000000000000000000ULL:
            total = 10 * total + (at[0] - c"0")
        else:
            dropped[0] += 1
        at += 1
    digits[0] = total
    return at


cdef inline Text read_exponent(Text at, int64_t* exponent) noexcept nogil:
    """Read a signed integer, which saturates far beyond the length of any text."""
    cdef int sign = -1 if at[0] == b"-" else 1
    cdef int64_t total = 0
    at += at[0] in b"+-"
    if not is_digit(at[0]):
        return NULL
    while is_digit(at[0]):
        total = min(10 * total + (at[0] - c"0"), 1LL << 56)
        at += 1
    exponent[0] = sign * total
    return at


cdef inline bint round_quickly(
    uint64_t digits, int64_t power, bint truncated, double* number
) noexcept nogil:
    """Round digits * 10**power, unless it is too near a midpoint between doubles to tell.

    This is the first step of Eisel and Lemire's method (Lemire 2021).
    """
    if digits == 0 or not MIN_POWER <= power <= MAX_POWER:
        return False
    cdef Power ten = powers[power - MIN_POWER]
    cdef int shift = leading_zeros(digits)
    # The exact product lies in [product, product + error): one unit is lost with the low half,
    # one with the power's tail, and 2**shift with any dropped digits.
    cdef uint64_t product = high_half(digits << shift, ten.mantissa)
    cdef uint64_t error = 2 + (<uint64_t> truncated << shift)
    cdef int spare = 10 + (product >> 63)  # the bits below the 53 that are kept
    cdef uint64_t half = 1ULL << (spare - 1), rest = product & (2 * half - 1)
    if half - rest < error:  # unsigned: rest <= half < rest + error
        return False
    # The mantissa's leading bit, and any carry from rounding up, add to the exponent field.
    cdef uint64_t field = 1022 + 52 + 64 + ten.exponent + spare - shift
    cdef uint64_t bits = (field << 52) + (product >> spare) + (rest > half)
    memcpy(number, &bits, sizeof(bits))
    return True


cdef double round_slowly(Text first, Text last, int64_t power) noexcept nogil:
    """Round the digits from `first` to `last`, as one integer, times 10**power.

    The C library does it. It is shown no decimal point, so the locale has no say.
    """
    cdef char copy[DECISIVE_DIGITS + 32]
    cdef int length = 1
    cdef bint inexact = False
    cdef Py_ssize_t k
    copy[0] = b"0"
    for k in range(last - first):
        if first[k] == b"." or (first[k] == b"0" and length == 1):
            continue
        if length <= DECISIVE_DIGITS:
            copy[length] = first[k]
            length += 1
        else:
            inexact |= first[k] != b"0"
            power += 1
    # One last digit stands for all that were left out.
    snprintf(copy + length, sizeof(copy) - length, b"%de%lld", inexact, <long long> power - 1)
    cdef double number = strtod(copy, NULL)
    if number <= DBL_MIN and length > 1:  # MinGW's library misreads some subnormal numbers
        with gil:
            number = PyOS_string_to_double(copy, NULL, NULL)
    return number


cdef inline int leading_zeros(uint64_t word) noexcept nogil:
    """64 - word.bit_length(), for a word that is not zero."""
    # The exponent of the nearest double gives the count, or one less if it was rounded up.
    cdef double rounded = word
    cdef uint64_t bits
    memcpy(&bits, &rounded, sizeof(bits))
    cdef int count = 1023 + 63 - <int> (bits >> 52)
    return count + (word >> (63 - count) == 0)


cdef inline uint64_t high_half(uint64_t a, uint64_t b) noexcept nogil:
    """a * b >> 64"""
    cdef uint64_t low = 0xFFFFFFFFULL
    cdef uint64_t first = (a >> 32) * (b & low) + ((a & low) * (b & low) >> 32)
    cdef uint64_t second = (a & low) * (b >> 32) + (first & low)
    return (a >> 32) * (b >> 32) + (first >> 32) + (second >> 32)


cdef int refuse(
    Text first, Text end, int64_t line, bint is_label, bint several
) except -1 with gil:
    cdef Text last = first
    while last - first < 1000 and not ends_field(last, end):
        last += 1
    field = first[:last - first].decode(errors="replace")
    shown = repr(field) if len(field) <= 40 else f"{field[:40]!r}..."
    causes = SHARED_CAUSES + (LIST_CAUSES if several else [])
    causes += LABEL_CAUSES if is_label else ENTRY_CAUSES
    cause = next(cause for pattern, cause in causes if re.match(pattern, field, re.IGNORECASE))
    index = re.match(r"[0-9]+(?=:)", field)
    if index and not is_label and int(index[0]) > max_index:
        cause = f"has an index above the limit of {max_index:,}: renumber or hash the features"
    raise MalformedLine(line, f"{'the label ' if is_label else ''}{shown} {cause}")


LABEL_RULE = (
    "each row must start with a label, then a space. If rows have any number of labels, or none, "
    "give --multilabel, or multilabel=True in Python. The form label:weight is not read: take the "
    "weights out, and pass them as sample_weight in Python"
)
# Why a field was refused: the first pattern that matches it decides.
NUMBER = r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?"
SHARED_CAUSES = [
    (r".*[\0-\x1f]", "holds control characters: the file is damaged, or is not text"),
    (r".*[^\0-\x7f]", "holds characters outside ASCII, which only a comment may"),
    (r"(\d+:)?[+-]?(nan|inf|infinity)$", "is not finite: NaN and infinity are not allowed"),
]
LIST_CAUSES = [(r"[^:]*,[^:]*$", "is not a list of numbers, joined by commas with no spaces")]
LABEL_CAUSES = [
    (r".*:", f"is not a number: {LABEL_RULE}"),
    (
        r"[^,]*\d,",
        "has a comma: for several labels to a row, pass multilabel=True to spl1.read_svmlight; "
        "decimal commas must become points",
    ),
    (NUMBER + "$", "is too large for a 64-bit float"),
    (r"", "is not a number"),
]
ENTRY_CAUSES = [
    (r"qid:", "is not a valid qid, which is one integer straight after the label"),
    (r"\d+:.*,", "has a comma: write a decimal point, and put spaces between entries"),
    (r"[^:]*$", "is not of the form index:value (a row has one label, and no space by a colon)"),
    (r"(?!\d+:)", "has an index that is not a whole number of 0 or more"),
    (r"\d+:$", "has no value"),
    (r"\d+:" + NUMBER + "$", "is too large for a 64-bit float"),
    (r"", "has a value that is not a number"),
]
