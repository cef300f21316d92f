"""The data sets, by name. benchmarks/README.md describes and credits each.

A builder returns X and y. Two labels are -1 and +1, and many labels a dense table of 0 and 1.
"""

import itertools
import re
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.feature_extraction import text
from sklearn.preprocessing import OneHotEncoder, scale

import spl1
from benchmarks.common.reviews import reviews

CACHE = Path.home() / ".cache" / "spl1-benchmarks"  # for the matrices that are slow to build
ENDINGS = {"bz2", "counts", "csv", "multilabel", "npz", "svm"}  # may follow the name of a file
FACTORS = ["coverage", "ageph", "sex", "bm", "power", "agec", "fuel", "use", "fleet", "postcode"]


class Missing(SystemExit):
    """A data set cannot be had. This ends a script, unless it goes on to its next case."""


def cached(builder):
    return joblib.Memory(CACHE, verbose=0).cache(builder)()


def words():
    texts, y = reviews()
    return text.TfidfVectorizer().fit_transform(texts), y


def bigrams():
    texts, y = reviews()
    return text.TfidfVectorizer(ngram_range=(1, 2)).fit_transform(texts), y


def counts():
    texts, y = reviews()
    return text.CountVectorizer(dtype=np.float64).fit_transform(texts), y


def sentences():
    pairs = [
        (sentence, label)
        for review, label in zip(*reviews(), strict=True)
        for sentence in re.split(r"(?<=[.!?])\s+", review)
        if len(sentence) > 20
    ]
    texts, y = zip(*pairs, strict=True)
    return text.TfidfVectorizer().fit_transform(texts), np.array(y)


def letters():
    texts, y = reviews()
    hasher = text.HashingVectorizer(
        analyzer="char_wb", ngram_range=(2, 5), alternate_sign=False, norm=None
    )
    blocks = [hasher.transform(texts[k : k + 1000]) for k in range(0, len(texts), 1000)]
    return text.TfidfTransformer(sublinear_tf=True).fit_transform(sp.vstack(blocks)), y


def windows():
    """A row for each token: its six neighbours and three pairs of them. y: is the token "the"?"""
    tokens = re.findall(r"[a-z']+|[.,!?]", " ".join(reviews()[0]).lower())[:3_000_000]
    codes, vocabulary = pd.factorize(pd.Series(tokens, dtype=object))
    near = {k: np.roll(codes, -k).astype(np.int64) for k in (-3, -2, -1, 1, 2, 3)}
    pairs = [near[a] * len(vocabulary) + near[b] for a, b in ((-2, -1), (-1, 1), (1, 2))]
    return indicators([*near.values(), *pairs]), signs(codes == vocabulary.get_loc("the"))


def exclamations():
    return cached(words)[0], np.array([review.count("!") for review in reviews()[0]], float)


def lengths():
    return cached(words)[0], np.array([len(review.split()) for review in reviews()[0]], float)


def stems():
    """A group for each column of `words`: those that share their first four letters."""
    names = text.TfidfVectorizer().fit(reviews()[0]).get_feature_names_out()
    return np.unique([name[:4] for name in names], return_inverse=True)[1]


def correlated(rows, columns):
    """Gaussian columns with correlations of 0.5, and a signal three times the noise."""
    rng = np.random.default_rng(0)
    X = np.sqrt(0.5) * (rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1)))
    z = X @ ((-1.0) ** np.arange(columns) * np.exp(-np.arange(columns) / 10))
    return X, z + z.std() / 3 * rng.standard_normal(rows)


def one_hot(rows=2_000_000, levels=(2, 3, 7, 12, 24, 50, 300, 1000, 10_000, 50_000)):
    """Factors whose levels follow a power law, and of which a fifth have an effect."""
    rng = np.random.default_rng(0)
    codes = [(count + 1) ** rng.random(rows) - 1 for count in levels]
    X = OneHotEncoder().fit_transform(np.column_stack(codes).astype(int))
    z = X @ (rng.standard_normal(X.shape[1]) * (rng.random(X.shape[1]) < 0.2))
    return X, z + z.std() * rng.standard_normal(rows)


def cancer():
    X, y = load_breast_cancer(return_X_y=True)
    return scale(X), signs(y == 1)


def libsvm(file):
    X, y = spl1.read_svmlight(file)
    return X, signs(y == y.max()) if len(np.unique(y)) == 2 else y


def topics(file):
    X, y = libsvm(file)
    return text.TfidfTransformer().fit_transform(X), y


def news20(file):
    X, group = topics(file)
    return X, signs(group <= 10)


def many_labels(file):
    X, Y = spl1.read_svmlight(file, multilabel=True)
    Y = Y.toarray().astype(float)
    return X, Y[:, Y.any(axis=0)]


def claims(file):
    """y has three columns: the number of claims, the exposure and the amount."""
    table = pd.read_csv(file)
    y = table[["nclaims", "expo", "amount"]].to_numpy(float)
    return OneHotEncoder().fit_transform(table[FACTORS]), y


def crosses(file):
    """The factors with all their pairs and triples, so exactly collinear. y: is there a claim?"""
    table = pd.read_csv(file)
    codes = [pd.factorize(table[name], use_na_sentinel=False)[0] for name in FACTORS]
    subsets = (chosen for size in (1, 2, 3) for chosen in itertools.combinations(codes, size))
    fields = (np.ravel_multi_index(each, [code.max() + 1 for code in each]) for each in subsets)
    return indicators(fields), signs(table["nclaims"] > 0)


def mice(file):
    with np.load(file) as saved:
        return saved["genotypes"].astype(float), saved["bmi"] / saved["bmi"].std()


def signs(positive):
    return np.where(positive, 1.0, -1.0)


def indicators(fields):
    """A column for each level of each field."""
    codes = [pd.factorize(values)[0].astype(np.int32) for values in fields]
    starts = np.cumsum([0] + [code.max() + 1 for code in codes], dtype=np.int32)
    indices = (np.column_stack(codes) + starts[:-1]).ravel()
    pointers = np.arange(0, len(indices) + 1, len(codes))
    return sp.csr_matrix((np.ones(len(indices)), indices, pointers))


OF_REVIEWS = words, bigrams, counts, sentences, letters, windows, exclamations, lengths
BUILT_IN = {builder.__name__: partial(cached, builder) for builder in OF_REVIEWS} | {
    "tall": partial(correlated, 100_000, 200),
    "middling": partial(correlated, 5000, 500),
    "square": partial(correlated, 1000, 1000),
    "wide": partial(correlated, 200, 20_000),
    "one_hot": one_hot,
    "keskar": partial(spl1.datasets.make_keskar, 2000),
    "wright": lambda: spl1.datasets.make_wright("bigdata2")[:2],
    "cancer": cancer,
    "digits": partial(load_digits, return_X_y=True),
}
FROM_FILES = {  # the name of each one's file, and what reads it
    "news20": ("news20", news20),
    "topics": ("news20", topics),
    "topic_counts": ("news20", libsvm),
    "adult": ("a9a", libsvm),
    "dorothea": ("dorothea_train", libsvm),
    "mug": ("mug05_12_12", libsvm),
    "connect4": ("connect-4", libsvm),
    "bibtex": ("bibtex", many_labels),
    "delicious": ("delicious", many_labels),
    "claims": ("motor_claims", claims),
    "crosses": ("motor_claims", crosses),
    "mice": ("mice", mice),
}


def find(stem, folder):
    for file in sorted(folder.glob(f"{stem}*")) if folder else []:
        name, *endings = file.name.split(".")
        if name == stem and set(endings) <= ENDINGS:
            return file
    raise Missing(f"It needs the file {stem} in the folder of --data: see benchmarks/README.md.")


def load(name, folder=None):
    """X, as sorted CSR or a C-ordered array, and y, of a named data set or a LIBSVM file."""
    if name in BUILT_IN:
        X, y = BUILT_IN[name]()
    elif name in FROM_FILES and (folder or not Path(name).is_file()):
        stem, read = FROM_FILES[name]
        X, y = read(find(stem, folder))
    elif Path(name).is_file():
        X, y = libsvm(name)
    else:
        raise Missing(f"{name} is neither a file nor a data set of benchmarks/README.md.")
    return X.sorted_indices() if sp.issparse(X) else np.ascontiguousarray(X, float), y
