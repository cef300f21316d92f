"""The table of cases."""

from dataclasses import dataclass

import numpy as np

from benchmarks.common import corpus
from benchmarks.common.peers import PEERS
from benchmarks.common.task import Task
from spl1.losses import Huber, Tweedie

SETS = "short", "large", "long"
# A slow peer would take many minutes on a large case. These are the fastest on the smaller ones.
PEERS_OF_LARGE = "LIBLINEAR", "glmstar", "adelie", "skglm"


@dataclass(frozen=True)
class Case:
    data: str  # a name in corpus.py, or a LIBSVM file
    model: str  # see `task`
    ratio: float | None  # the last alpha over alpha_max. None is a cross-validated search.
    steps: int = 1  # more are a geometric path down from alpha_max
    set: str = "short"

    @property
    def name(self):
        alphas = "search" if self.ratio is None else f"{self.ratio:g}"
        return f"{self.data} {self.model} {alphas}" + f" path of {self.steps}" * (self.steps > 1)

    @property
    def peers(self):
        return PEERS_OF_LARGE if self.set == "large" else tuple(PEERS)

    def task(self, X, y):
        loss, _, variant = self.model.partition(" ")
        model = {"X": X, "y": y, "loss": loss} | _loss(loss, y) | _variant(variant, X, y)
        return Task.at_ratio(ratio=self.ratio or 1, steps=self.steps, **model)


def _loss(name, y):
    match name:
        case "logistic" if len(np.unique(y)) > 2:
            return {"y": corpus.signs(y > np.median(y))}
        case "hinge":
            return {"loss": "squared_hinge"}
        case "huber":
            return {"loss": Huber(1)}
        case "tweedie":
            return {"loss": Tweedie(1.5)}
        case "gamma":
            return {"loss": Tweedie(2)}
        case "cox":
            return {"fit_intercept": False}
    return {}


def _variant(name, X, y):
    columns = np.arange(X.shape[1])
    match name:
        case "":
            return {}
        case "float32":
            return {"X": X.astype(np.float32)}
        case "weighted":
            return {"sample_weight": np.random.default_rng(0).lognormal(size=len(y))}
        case "enet":
            return {"l1_ratio": 0.1}
        case "positive":
            return {"bounds": (0, None)}
        case "stems":
            return {"groups": corpus.cached(corpus.stems)}
        case "sparse stems":
            return {"groups": corpus.cached(corpus.stems), "group_l1": 0.5}
        case "positive stems":
            return {"groups": corpus.cached(corpus.stems), "bounds": (0, None)}
        case "tens":
            return {"groups": columns // 10}
        case "multitask":
            return {"groups": columns}
        case "exposed":  # of claims, as are the next two
            return {"y": y[:, 0].copy(), "offset": np.log(y[:, 1])}
        case "amount":  # in thousands
            return {"y": y[:, 2] / 1000}
        case "first claim":  # the exposure stands in for the time to a claim
            return {"y": np.c_[y[:, 1], y[:, 0] > 0]}
        case "censored":  # how long a review lasts, up to 400 words
            return {"y": np.c_[np.minimum(y, 400), y < 400]}
    raise ValueError(f"no variant {name!r}")


TABLES = {
    "Large real data": [
        Case("letters", "logistic", 0.01, set="large"),
        Case("letters", "squared", 0.02, set="large"),
        Case("windows", "logistic", 0.0001, set="large"),
        Case("windows", "squared", 0.0005, set="large"),
        Case("crosses", "logistic", 0.007, set="large"),
        Case("mice", "squared", 0.05, 50, set="large"),
    ],
    "Sparse data": [
        Case("words", "squared", 0.1),
        Case("words", "squared", 0.01),
        Case("words", "squared", 0.001),
        Case("words", "logistic", 0.1),
        Case("words", "logistic", 0.01),
        Case("words", "logistic", 0.001),
        Case("words", "squared", 0.01, 100),
        Case("words", "logistic", 0.01, 100),
        Case("bigrams", "squared", 0.01),
        Case("bigrams", "logistic", 0.01),
        Case("bigrams", "logistic", 0.01, 100, set="long"),
        Case("counts", "squared", 0.001),
        Case("counts", "logistic", 0.001),
        Case("sentences", "squared", 0.01),
        Case("sentences", "logistic", 0.01),
        Case("news20", "logistic", 0.01),
        Case("dorothea", "logistic", 0.02),
        Case("adult", "logistic", 0.001),
        Case("mug", "squared", 0.02),
        Case("one_hot", "squared", 0.001, set="long"),
        Case("one_hot", "logistic", 0.001, set="long"),
    ],
    "Dense data": [
        Case("tall", "squared", 0.001, 100),
        Case("tall", "logistic", 0.001, 100, set="long"),
        Case("middling", "logistic", 0.01),
        Case("middling", "logistic", 0.001, 100, set="long"),
        Case("square", "squared float32", 0.01, 50),
        Case("wide", "squared", 0.01, 100),
        Case("wide", "logistic", 0.01, 100),
        Case("wide", "squared tens", 0.01, 100),
        Case("keskar", "logistic", 0.1),
        Case("wright", "logistic", 0.25, 10, set="long"),
    ],
    "Tiny data": [
        Case("cancer", "squared", 0.01),
        Case("cancer", "logistic", 0.01),
        Case("cancer", "logistic", 0.001, 100),
    ],
    "Other losses and penalties": [
        Case("words", "logistic enet", 0.003),
        Case("words", "logistic weighted", 0.01, 20),
        Case("words", "squared positive", 0.003),
        Case("words", "squared stems", 0.01, 20),
        Case("words", "logistic stems", 0.01),
        Case("words", "squared sparse stems", 0.01, set="long"),
        Case("words", "squared positive stems", 0.01, set="long"),
        Case("words", "hinge", 0.003),
        Case("exclamations", "poisson", 0.01, 20),
        Case("exclamations", "huber", 0.01, set="long"),
        Case("lengths", "gamma", 0.01, set="long"),
        Case("lengths", "cox censored", 0.01, 20, set="long"),
        Case("claims", "poisson exposed", 0.001, 50),
        Case("claims", "tweedie amount", 0.01, 20),
        Case("claims", "cox first claim", 0.01, 20),
    ],
    "Many classes or labels": [
        Case("digits", "multinomial", 0.01, 20),
        Case("connect4", "multinomial", 0.001, 20, set="long"),
        Case("topics", "multinomial", 0.01, 20, set="long"),
        Case("bibtex", "logistic", 0.01),
        Case("bibtex", "squared multitask", 0.05, set="long"),
        Case("delicious", "logistic", 0.01, set="long"),
    ],
    "Cross-validation": [
        Case("words", "squared", None),
        Case("words", "logistic", None),
        Case("bigrams", "logistic", None, set="long"),
    ],
}
CASES = [case for cases in TABLES.values() for case in cases]
