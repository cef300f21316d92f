"""From raw text to a saved model: spl1's whole search, against one fit of LinearSVC on tf-idf.

Each job runs on one thread in a process of its own, and the clock is processor time. The reviews
have word pairs, and a fifth of them are the test set. banking77 has single words.

With --copies, only the encoders run, on so many copies of all the reviews. Each copy has its
letters shifted, so that the vocabulary grows with the text.
"""

import csv
import pickle
import tempfile
import time
from pathlib import Path
from string import ascii_lowercase as letters

from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC
from threadpoolctl import threadpool_limits

import spl1
from benchmarks.common import options
from benchmarks.common.memory import forget_peak, in_own_process, memory
from benchmarks.common.reviews import reviews

MODELS = {
    "LinearSVC": LinearSVC(random_state=0),
    "spl1": spl1.SparseLogisticRegressionCV(),
    "spl1, l1_ratio=[0.5, 1]": spl1.SparseLogisticRegressionCV(l1_ratio=[0.5, 1]),
}


def encoder_for(model, ngrams):
    if model == "LinearSVC":
        return TfidfVectorizer(ngram_range=(1, ngrams), sublinear_tf=True)
    return spl1.Encoder(ngrams=ngrams)


def queries(file):
    with open(file, encoding="utf-8", newline="") as lines:
        rows = list(csv.DictReader(lines))
    return [row["text"] for row in rows], [row["category"] for row in rows]


def whole_job(name, ngrams, texts, y, test_texts, test_y):
    encoder = encoder_for(name, ngrams)
    encoder.fit(texts[:10])  # so that no import is timed
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model")
        began = time.process_time()
        X = encoder.fit_transform(texts)
        encoding = time.process_time() - began
        pipeline = make_pipeline(encoder, MODELS[name].fit(X, y))
        if name == "LinearSVC":
            file.write_bytes(pickle.dumps(pipeline))
        else:
            spl1.save(pipeline, file)
        seconds = time.process_time() - began
        loaded = pickle.loads(file.read_bytes()) if name == "LinearSVC" else spl1.load(file)
        accuracy = loaded.score(test_texts, test_y)
        return f"{encoding:.1f} | {seconds:.1f} | {accuracy:.1%} | {file.stat().st_size / 1e6:.2f}"


def encoding_alone(name, copies):
    shifts = [letters[k:] + letters[:k] for k in range(copies)]
    tables = [str.maketrans(letters + letters.upper(), each + each.upper()) for each in shifts]
    originals = reviews()[0]
    texts = [text.translate(table) for table in tables for text in originals]
    encoder = encoder_for(name, 2).fit(texts[:10])
    forget_peak()
    before = memory("VmRSS")
    began = time.process_time()
    X = encoder.fit_transform(texts)
    seconds = time.process_time() - began
    used = (memory("VmHWM") - before) / 1e9
    return f"{type(encoder).__name__}: {X.shape[1]:,} columns, {seconds:.1f} s, {used:.2f} GB"


def main():
    parser = options.parser("text", __doc__)
    meaning = "the folder of banking77.csv and banking77.t.csv. Without it, only the reviews run."
    parser.add_argument("--data", type=options.folder, help=meaning)
    parser.add_argument("--copies", type=int, choices=range(1, 27), metavar="N", help="1 to 26")
    given = parser.parse_args()
    if given.copies:
        for name in "spl1", "LinearSVC":
            print(in_own_process(encoding_alone, name, given.copies), flush=True)
        return
    texts, test_texts, y, test_y = train_test_split(*reviews(), test_size=0.2, random_state=0)
    cases = {"reviews": (2, texts, y, test_texts, test_y)}
    if given.data:
        files = given.data / "banking77.csv", given.data / "banking77.t.csv"
        cases["banking77"] = (1, *queries(files[0]), *queries(files[1]))
    print("| Data | Model | Seconds to encode | Seconds in all | Test accuracy | File, MB |")
    print("|---|---|--:|--:|--:|--:|")
    for data, case in cases.items():
        for name in MODELS:
            print(f"| {data} | {name} | {in_own_process(whole_job, name, *case)} |", flush=True)
