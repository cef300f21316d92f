import bz2
import decimal
import gzip
import io
import locale
import lzma
import math
import os
import pickle
import random
import re
import signal
import threading
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import spl1
from spl1._io import svmlight as _svmlight
from spl1._io.rows import parse_rows
from spl1._io.text import decompress
from spl1._kernels.io.svmlight import MAX_INDEX, MalformedLine, parse

# A longer run: SPL1_FUZZ_SCALE=100 pytest tests/io/test_svmlight.py -k fuzz
FUZZ_SCALE = int(os.environ.get("SPL1_FUZZ_SCALE", "1"))

CLEAN = "1 1:0.5 3:-2\n-1\n2.5 2:1e-3 4:7\n"
DENSE = [[0.5, 0, -2, 0], [0, 0, 0, 0], [0, 0.001, 0, 7]]
COMPRESSORS = {"gzip": partial(gzip.compress, mtime=0), "bzip2": bz2.compress, "xz": lzma.compress}
VARIANTS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(" ", "\t"),
    "padding": " " + CLEAN.replace(" ", " \t ").replace("\n", " \n\t"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n \n"),
    "no last newline": CLEAN.rstrip(),
    "qid": "1 qid:7 1:0.5 3:-2\n-1 qid:-1\n2.5\tqid:8\t2:1e-3 4:7\n",
    "unsorted": "1 3:-2 1:0.5\n-1\n2.5 4:7 2:1e-3\n",
    "spellings": "+1. 01:.5 3:-2.0E0\n-1e+0\n25e-1 2:+0.001 4:007\n",
    "zero-based": "1 0:0.5 2:-2\n-1\n2.5 1:1e-3 3:7\n",
    "concatenated marks": "\ufeff" + CLEAN.replace("\n", "\n\ufeff"),
    "any bytes in comments": CLEAN.encode().replace(b"\n", b"#\0\xff\xfe 9:9\n") + b"# end",
    "lone surrogate": CLEAN.replace("\n", "#\ud83d\n").encode("utf-16", "surrogatepass"),
    **{
        f"{encoding} comments": ("# 表ソ\n" + CLEAN.replace("\n", " # 表\n")).encode(encoding)
        for encoding in ["utf-8", "shift_jis", "utf-16"]
    },
    **{
        encoding + " marked" * len(mark): (mark + CLEAN.replace("\n", "\r\n")).encode(encoding)
        for encoding in ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
        for mark in ["", "\ufeff"]
    },
    **{kind: compress(CLEAN.encode("utf-16")) for kind, compress in COMPRESSORS.items()},
    **{
        f"{kind} streams": compress(CLEAN[:1].encode()) + compress(CLEAN[1:].encode()) + bytes(8)
        for kind, compress in COMPRESSORS.items()
    },
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.svm"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return spl1.read_svmlight(path, **options)

    return read


@pytest.fixture(params=[1, 2, 7, _svmlight.BLOCK])
def any_block(request, monkeypatch):
    for module in ("text", "rows", "svmlight"):
        monkeypatch.setattr(f"spl1._io.{module}.BLOCK", request.param)


@pytest.mark.usefixtures("any_block")
@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_result(read, name):
    X, y = read(VARIANTS[name])
    assert_array_equal(X.toarray(), DENSE)
    assert_array_equal(X.indices, [0, 2, 1, 3])
    assert_array_equal(y, [1, -1, 2.5])


def test_agrees_with_scikit_learn(tmp_path):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(600, 200)) * (rng.random((600, 200)) < 0.2)
    path = str(tmp_path / "data.svm")
    dump_svmlight_file(dense, dense[:, 0], path, query_id=np.arange(600), comment="a comment")
    X, y = spl1.read_svmlight(path)
    expected, labels = load_svmlight_file(path)
    assert isinstance(X, sparse.csr_array)
    assert X.indices.dtype == X.indptr.dtype == np.int32
    assert X.dtype == y.dtype == np.float64
    assert all(array.flags.writeable for array in (X.data, X.indices, X.indptr, y))
    assert_array_equal(X.toarray(), expected.toarray())
    assert_array_equal(y, labels)


@pytest.mark.usefixtures("any_block")
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 1:0,5", "decimal point"),
        ("1 1:2,3:4", "spaces between entries"),
        ("0,5 1:2", "decimal commas"),
        ("1,2 1:2", "multilabel=True"),
        ("1 2 1:2", "one label"),
        (" 1:2 3:4", "start with a label"),
        *[(f"{label}:2.0 1:1", "label:weight") for label in ["1", "-1", "+1", "0.5"]],
        ("spam 1:2", "label 'spam' is not a number"),
        ("nan 1:2", "NaN"),
        ("1 1:NaN", "NaN"),
        ("1 1:-inf", "infinity"),
        ("1 1:1.8e308", "too large"),
        ("1e99999999999999999999 1:1", "too large"),
        ("1 1: 2", "no value"),
        ("1 1 :2", "index:value"),
        *[(f"1 {index}:1", "not a whole number") for index in ["-1", "1.0", "1e3", "", "a"]],
        *[
            (f"1 1:{value}", "value that is not a number")
            for value in [".", "-", "1e", "1e+", "e1", "1.2.3", "--1", "0x10", "1_0", "2:3", "1d0"]
        ],
        *[(f"1 {qid}", "qid") for qid in ["qid:", "qid:1.5", "1:1 qid:1", "qid:1 qid:2"]],
        ("1 1:2\xa03:4", "outside ASCII"),
        ("1 1:\u22122", "outside ASCII"),
        ("1 1:2\0\0", "not text"),
        ("1 2:1 2:1", "index 2 occurs more than once"),
        ("1 5:1 2:1 5:3", "index 5 occurs more than once"),
        (f"1 {MAX_INDEX + 1}:1", "above the limit"),
        (f"1 {2**64 + 1}:1", "above the limit"),
    ],
)
def test_malformed_line_is_named_with_its_cause(read, line, cause):
    with pytest.raises(ValueError, match=rf"data\.svm: line 5: .*{cause}"):
        read(f"# heading\r\n1 1:1\r\n\r\n1 1:1\r{line}\n1 1:1\n")


@pytest.mark.parametrize("content", ["", "\ufeff", "# nothing\n\n", gzip.compress(b"", mtime=0)])
def test_file_without_rows_is_refused(read, content):
    with pytest.raises(ValueError, match="no rows"):
        read(content)


@pytest.mark.usefixtures("any_block")
@pytest.mark.parametrize(
    ("text", "options", "base", "dense"),
    [
        ("1 2:5", {}, 1, [[0, 5]]),
        ("1 2:5\n1 0:0", {}, 0, [[0, 0, 5], [0, 0, 0]]),
        ("1 2:5", {"base": 0}, 0, [[0, 0, 5]]),
        ("1 2:5", {"n_features": np.int32(3)}, 1, [[0, 5, 0]]),
        ("1\n2", {}, 1, [[], []]),
        ("1 0:5", {"base": 1, "drop_outside": True}, 1, [[]]),
        (
            f"1\n1 0:9 1:5 3:9\n1 {2**35}:9\n1 1:6 2:7\n1",
            {"base": 1, "n_features": 2, "drop_outside": True},
            1,
            [[0, 0], [5, 0], [0, 0], [6, 7], [0, 0]],
        ),
    ],
)
def test_base_and_width(read, text, options, base, dense):
    X, _, used = read(text, return_base=True, **options)
    assert used == base
    assert X.indices.dtype == np.int32
    assert_array_equal(X.toarray(), dense, strict=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"base": 1}, "line 3: index 0 is outside"),
        ({"n_features": 4}, "line 4: index 4 is outside"),
        *[({"base": base}, "base must be") for base in [2, -1, "auto", True]],
        *[({"n_features": width}, "n_features must be") for width in [-1, 5.0, 2**70]],
    ],
)
def test_wrong_base_or_width_is_refused(read, options, message):
    with pytest.raises(ValueError, match=message):
        read("1 1:1\n\n1 0:1\n1 4:1\n", **options)


@pytest.mark.usefixtures("any_block")
@pytest.mark.parametrize("index", [2**31 - 1, 2**31, 2**32, MAX_INDEX])
@pytest.mark.parametrize("base", [0, 1])
def test_hashed_indices(read, index, base):
    X, _ = read(f"1 1:1 5:2\n1 {index}:3 2:4\n", base=base)
    assert X.shape == (2, index + 1 - base)
    assert X.indices.dtype == (np.int32 if X.shape[1] < 2**31 else np.int64)
    assert_array_equal(X.indices, np.array([1, 5, 2, index]) - base)
    assert_array_equal(X.data, [1, 2, 4, 3])


def test_endless_line_is_refused(read, monkeypatch):
    monkeypatch.setattr("spl1._io.text.MAX_LINE_BYTES", 1000)
    with pytest.raises(ValueError, match=r"line 2: .*longer than the limit"):
        read("1 1:1\n" + "1" * 2000)


@pytest.mark.parametrize("kind", COMPRESSORS)
def test_damaged_archive_is_refused(read, kind):
    whole = COMPRESSORS[kind](CLEAN.encode())
    flipped = whole[:20] + bytes([whole[20] ^ 0xFF]) + whole[21:]
    truncated = [whole[:length] for length in range(6, len(whole))]
    for content in [*truncated, flipped, whole + flipped, whole + whole[:-1], whole + b"1 1:1\n"]:
        with pytest.raises(ValueError, match=f"{kind} archive is truncated or damaged"):
            read(content)


def test_other_archives_are_named(read):
    with pytest.raises(ValueError, match="unpacked first"):
        read(b"PK\3\4\x14\0")


def test_pieces_parsed_apart_share_their_columns():
    pieces = [parse_rows([text]) for text in [b"1 2:5\n", b"", b"1 0:7\n"]]
    pieces = pickle.loads(pickle.dumps(pieces))
    smallest, largest = min(p.smallest for p in pieces), max(p.largest for p in pieces)
    columns = _svmlight.choose_columns(smallest, largest, None, None)
    blocks = [_svmlight.build_matrix(piece, *columns, drop_outside=False) for piece in pieces]
    assert_array_equal(sparse.vstack(blocks).toarray(), [[0, 0, 5], [7, 0, 0]])


def test_locale_has_no_say(read):
    earlier = locale.setlocale(locale.LC_NUMERIC)
    try:
        locale.setlocale(locale.LC_NUMERIC, "de_DE.UTF-8")
    except locale.Error:
        pytest.skip("no locale with a decimal comma")
    try:
        assert_array_equal(read("1.5\n1.5e-320\n1.5e300")[1], [1.5, 1.5e-320, 1.5e300])
    finally:
        locale.setlocale(locale.LC_NUMERIC, earlier)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.usefixtures("no_garbage_collection")
def test_ctrl_c_ends_the_read_of_an_endless_pipe(tmp_path):
    def feed():
        with open(tmp_path / "pipe", "wb", buffering=0) as pipe:
            try:
                for count in range(1000):
                    pipe.write(CLEAN.encode() * 10_000)
                    if count == 3:
                        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            except BrokenPipeError:
                cut_short.set()

    os.mkfifo(tmp_path / "pipe")
    cut_short, feeder = threading.Event(), threading.Thread(target=feed)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    feeder.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            spl1.read_svmlight(tmp_path / "pipe")
    finally:
        feeder.join()
        signal.signal(signal.SIGINT, earlier)
    assert cut_short.is_set()


def hard_numbers(rng):
    """A random double in several spellings, and the neighbourhood of the midpoint above it."""
    x = math.ldexp(rng.random(), rng.choice([rng.randint(-1080, 1023), rng.randint(-70, 70)]))
    yield from (repr(x), f"{-x:.16g}", f"{x:.{rng.randint(0, 25)}e}", f"{x:.25f}")
    yield f"{rng.getrandbits(rng.randint(1, 70))}e{rng.randint(-345, 286)}"
    with decimal.localcontext(prec=2000):
        midpoint = (decimal.Decimal(x) + decimal.Decimal(math.nextafter(x, math.inf))) / 2
        yield from (f"{midpoint:f}", f"{midpoint:.{rng.randint(15, 22)}e}")
        yield from (str(midpoint.next_plus()), str(midpoint.next_minus()))


@pytest.mark.parametrize("seed", range(FUZZ_SCALE))
def test_fuzz_numbers_have_the_bits_of_float(seed):
    rng = random.Random(seed)
    numbers = [number for _ in range(5000) for number in hard_numbers(rng)]
    numbers += [str(2**power + step) for power in range(50, 66) for step in range(-3, 4)]
    numbers += ["-0", "-0.0e999", "1e23", "1e-99999999999999999999", "0." + "0" * 999 + "1e1000"]
    numbers += ["1.7976931348623158e308", "2.2250738585072011e-308", "2.4703282292062328e-324"]
    labels = parse("\n".join(numbers).encode(), 1)[0]
    assert [x.hex() for x in labels] == [float(number).hex() for number in numbers]


def read_naively(text):
    """Return the rows as (label, sorted entries), or the set of malformed lines."""
    number = rb"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
    grammar = rb"(%b)(?:[ \t]+qid:-?\d+)?((?:[ \t]+\d+:%b)*)" % (number, number)
    rows, malformed = [], set()
    for count, line in enumerate(text.splitlines(), 1):
        line = line.removeprefix(b"\xef\xbb\xbf").partition(b"#")[0].strip(b" \t")
        if match := re.fullmatch(grammar, line):
            pairs = [field.split(b":") for field in match[2].split()]
            entries = {int(index): float(value) for index, value in pairs}
            rows.append((float(match[1]), sorted(entries.items())))
            finite = all(map(math.isfinite, [float(match[1]), *entries.values()]))
            if not finite or len(entries) < len(pairs) or max(entries, default=0) > MAX_INDEX:
                malformed.add(count)
        elif line:
            malformed.add(count)
    return malformed or rows


def mutate(rng, content):
    pieces = [bytes([byte]) for byte in b"0123456789 \t\r\n#:.,+-eE\0"]
    pieces += [b"", b"qid:", b" 0:1", b"9" * 12, b"e308", b"\xef\xbb\xbf", rng.randbytes(1)]
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0, len(content))
        content = content[:at] + rng.choice(pieces) + content[at + rng.randint(0, 2) :]
    return content[: rng.choice([None, None, rng.randint(0, len(content))])]


@pytest.mark.parametrize("seed", range(FUZZ_SCALE))
def test_fuzz_text_against_a_naive_reader(seed):
    rng = random.Random(seed)
    for _ in range(4000):
        text = mutate(rng, VARIANTS[rng.choice(["clean", "crlf", "qid", "unsorted"])].encode())
        cut = rng.randint(0, len(text))
        blocks, expected = [text[:cut], text[cut:]], read_naively(text)
        if isinstance(expected, set):
            with pytest.raises(MalformedLine) as error:
                parse_rows(blocks)
            assert error.value.args[0] in expected, text
        else:
            rows = parse_rows(blocks)
            entries = list(zip(rows.indices, rows.values, strict=True))
            found = zip(rows.labels, rows.indptr[:-1], rows.indptr[1:], strict=True)
            assert [(y, entries[start:stop]) for y, start, stop in found] == expected, text


@pytest.mark.parametrize("seed", range(FUZZ_SCALE))
def test_fuzz_files_give_a_sound_matrix_or_a_value_error(read, seed):
    rng = random.Random(seed)
    files = [text.encode() if isinstance(text, str) else text for text in VARIANTS.values()]
    for _ in range(1000):
        try:
            X, y = read(mutate(rng, rng.choice(files)))
        except ValueError as error:
            assert re.search(r"line \d+: |archive|no rows", str(error))  # noqa: PT017
        else:
            X.check_format()
            assert np.isfinite(np.r_[X.data, y]).all()


@pytest.mark.parametrize("label", [2**53 + 1, -(10**18) - 1, "+09007199254740993.0"])
def test_a_whole_label_that_is_rounded_gets_a_warning(read, label):
    exact = f"{2**53} 1:1\n{2**70} 1:1\n1.234567890123457e+30 1:1\n"
    read(exact)
    with pytest.warns(UserWarning, match=r"line 4: .*2\^53"):
        read(f"{exact}{label} 1:1\n{label} 1:1\n")


@pytest.mark.parametrize("kind", COMPRESSORS)
def test_compression_is_seen_in_a_stream_that_comes_a_byte_at_a_time(kind):
    class Trickle(io.BytesIO):
        def readinto(self, buffer):
            return super().readinto(memoryview(buffer)[:1])

    stream = io.BufferedReader(Trickle(COMPRESSORS[kind](b"1 1:1\n")))
    assert b"".join(decompress(stream)) == b"1 1:1\n"
