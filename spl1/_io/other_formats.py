"""Recognise files that are not in LIBSVM format, and say how to convert them."""

import re

EXPECTED = "LIBSVM format is expected (a row is 'label index:value index:value ...')"
ARCHIVE = "zip, tar, Zstandard and 7z archives must be unpacked first"
TABLE_COMMANDS = (
    " For a table that has a header, give --target to 'spl1 fit', or --table to 'spl1 predict'."
)

# How each format starts, its name, and what loads it. A zip file names its first member at byte 30.
SIGNATURES = [
    (rb"\x93NUMPY", "a NumPy .npy file", "numpy.load"),
    (rb"PK\x03\x04.{26}[ -~]*\.npy", "an .npz file", "scipy.sparse.load_npz or numpy.load"),
    (
        rb"PK\x03\x04.{26}(\[Content_Types]|_rels/|docProps/|xl/|mimetype)|\xd0\xcf\x11\xe0",
        "an Excel or OpenDocument file",
        "pandas.read_excel",
    ),
    (rb"PAR1", "a Parquet file", "pandas.read_parquet"),
    (rb"ARROW1", "a Feather file", "pandas.read_feather"),
    (rb"\x89HDF", "an HDF5 file", "h5py or pandas.read_hdf"),
    (rb"MATLAB \d", "a MATLAB file", "scipy.io.loadmat"),
    (rb"\x80[\x02-\x05]", "a pickle", "pickle or joblib"),
    (rb"(?i)%%MatrixMarket", "a Matrix Market file", "scipy.io.mmread"),
    (rb"(?i)(\s|%[^\r\n]*[\r\n])*@relation", "an ARFF file", "scipy.io.arff.loadarff"),
    (rb'\s*(\{\s*"|\[\s*[\[{"\d-])', "JSON", "pandas.read_json"),
]
ARCHIVE_SIGNATURES = rb"PK\x03\x04|\x28\xb5\x2f\xfd|7z\xbc\xaf|.{257}ustar[\0 ]"
TABLES = {
    b"\t": ("a TSV table", r"pandas.read_csv(..., sep='\t')"),
    b";": ("a CSV table", "pandas.read_csv(..., sep=';')"),
    b",": ("a CSV table", "pandas.read_csv"),
    None: ("a table of numbers", "numpy.loadtxt"),
}
NUMBER = rb'\s*"?[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?"?\s*'
SAMPLED_LINES = 20


def explain_other_format(head: bytes) -> str | None:
    """Say what a file is that the parser refused, given the start of its text.

    Returns None if it seems to be a LIBSVM file with a fault.
    """
    head = head.removeprefix(b"\xef\xbb\xbf")
    for signature, name, loader in SIGNATURES:
        if re.match(signature, head, re.DOTALL):
            return advice(name, loader)
    if re.match(ARCHIVE_SIGNATURES, head, re.DOTALL):
        return f"{EXPECTED}: {ARCHIVE}"
    if head.startswith(b"spl1 model "):
        return f"{EXPECTED}, but this is a saved model"

    lines = [line.partition(b"#")[0].strip() for line in head.splitlines()]
    # A bare number is a valid row, and so no evidence either way.
    lines = [line for line in lines if line and not re.fullmatch(rb"[-+.\deE]+", line)]
    lines = lines[:SAMPLED_LINES]
    n_libsvm = sum(map(_has_entries, lines))
    if n_libsvm:
        # Beside rows with entries, a list of whole numbers is a row of labels alone.
        n_libsvm += sum(bool(re.fullmatch(rb"[\d,]+", line)) for line in lines)
    if 2 * n_libsvm >= len(lines):
        return None
    if re.search(rb"[\0-\x08]", head):
        return advice("binary data", "the program that wrote it")
    for separator, (name, loader) in TABLES.items():
        if 2 * sum(_is_table_row(line, separator) for line in lines) >= len(lines):
            return advice(name, loader)
    loader = "pandas.read_csv, turn words into columns with spl1.Encoder"
    return advice("text, or a table that holds text", loader)


def signature_of(head: bytes) -> str | None:
    """The name of a format that is no text table, if the file starts as that does."""
    for signature, name, _ in SIGNATURES:
        if re.match(signature, head, re.DOTALL):
            return name
    return "an archive" if re.match(ARCHIVE_SIGNATURES, head, re.DOTALL) else None


def _has_entries(line: bytes) -> bool:
    """Whether at least half of the fields after the label resemble index:value."""
    fields = line.split()
    fields = fields[1:] or fields
    return 2 * sum(bool(re.match(rb"[-+.\w]*:", field)) for field in fields) >= len(fields)


def _is_table_row(line: bytes, separator: bytes | None) -> bool:
    """Whether the line has several cells, of which most are numbers."""
    cells = line.split(separator)
    n_numbers = sum(bool(re.fullmatch(NUMBER, cell)) for cell in cells)
    return len(cells) > 1 and 2 * n_numbers > len(cells)


def advice(name: str, loader: str) -> str:
    """The error for a file that looks like `name`, which `loader` reads."""
    command = TABLE_COMMANDS if re.search("CSV|TSV|Parquet|holds text", name) else ""
    return (
        f"{EXPECTED}, but this looks like {name}.{command} "
        f"In Python, load it with {loader}, then pass X "
        "and y to spl1 or write them with sklearn.datasets.dump_svmlight_file(X, y, 'data.svm', "
        "zero_based=False)"
    )
