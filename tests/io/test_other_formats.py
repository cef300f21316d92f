import gzip
import io
import json
import pickle
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import spl1
from spl1._io.svmlight import read_dataset

TABLE = np.array([[1, 0, 2.5], [0, 3, 0], [1, 1, 1]])
CSV = b"label,a,b\n1,0,2.5\n0,3,0\n1,1,1\n"


def written(write, *arguments, **options):
    write(buffer := io.BytesIO(), *arguments, **options)
    return buffer.getvalue()


def write_zip(file, member):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(member, "1 1:1\n")


def write_tar(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("train.svm"))


FILES = {
    "csv": (CSV, "CSV table.*read_csv"),
    "csv without heading": (written(np.savetxt, TABLE, delimiter=","), "CSV table"),
    "csv of whole numbers": (b"1,0,2\n0,3,0\n", "CSV table"),
    "csv with spaces": (CSV.replace(b",", b", "), "CSV table"),
    "csv with times": (b"1,12:30,2\n0,13:45,0\n", "CSV table"),
    "csv in utf-16": (CSV.decode().encode("utf-16"), "CSV table"),
    "compressed csv": (gzip.compress(CSV, mtime=0), "CSV table"),
    "semicolons": (CSV.replace(b",", b";").replace(b".", b","), "CSV table.*sep=';'"),
    "tsv": (CSV.replace(b",", b"\t"), "TSV table"),
    "spaces": (written(np.savetxt, TABLE), "loadtxt"),
    "three whole columns": (b"1 0 2\n0 3 0\n", "loadtxt"),
    "mtx": (written(scipy.io.mmwrite, sparse.coo_array(TABLE)), "mmread"),
    "npy": (written(np.save, TABLE), "numpy.load"),
    "npz": (written(np.savez, X=TABLE), r"\.npz"),
    "sparse npz": (written(sparse.save_npz, sparse.csr_array(TABLE)), "load_npz"),
    "mat": (written(scipy.io.savemat, {"X": TABLE}), "loadmat"),
    "pickle": (pickle.dumps(TABLE), "pickle"),
    "arff": (b"% notes\n\n@RELATION r\n@attribute a numeric\n@data\n1\n", "ARFF"),
    "json": (json.dumps(TABLE.tolist(), indent=1).encode(), "JSON"),
    "json lines": (b'{"y": 1, "a": 2}\n{"y": 0, "a": 3}\n', "JSON"),
    "parquet": (b"PAR1\x15\x04\x15\x30", "read_parquet"),
    "xlsx": (written(write_zip, "[Content_Types].xml"), "read_excel"),
    "xls": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "read_excel"),
    "zip": (written(write_zip, "train.svm"), "unpacked first"),
    "tar": (written(write_tar), "unpacked first"),
    "binary": (np.random.default_rng(0).bytes(2000), "binary"),
    "text": (b"spam\tclaim your prize\nham\tlunch at 12:30 today\n", "--target.*Encoder"),
    "text after numbers": (b"1 claim your prize\n0 lunch, at noon\n", "--target.*Encoder"),
    "model": (b"spl1 model 1\n{}\n", "saved model"),
}


@pytest.mark.parametrize("labels", ["one", "optional", "detect"])
@pytest.mark.parametrize("name", FILES)
def test_another_format_is_named_from_its_contents(tmp_path, name, labels):
    content, advice = FILES[name]
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(ValueError, match=f"LIBSVM format is expected.*{advice}"):
        read_dataset(tmp_path / "data", labels)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 1:0,5\n", "decimal point"),
        ("my data\n1 1:1\n0 2:1\n", "label 'my' is not a number"),
        ("1 cat:1 dog:2\n", "index that is not a whole number"),
        ("1\n2\n3\n1 1:x\n", "value that is not a number"),
    ],
)
def test_a_faulty_libsvm_file_keeps_its_cause(tmp_path, text, cause):
    (tmp_path / "data").write_text(text)
    with pytest.raises(ValueError, match=cause):
        spl1.read_svmlight(tmp_path / "data")
