"""Fit a sentiment model to real film reviews, and cross-validate one of ten classes of digits."""

import time

import numpy as np
from sklearn.datasets import load_digits
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import train_test_split

import spl1
from benchmarks.common.reviews import reviews


def sentiment():
    print("Reading the IMDB reviews of Maas et al. (2011) ...", flush=True)
    texts, held_out_texts, y, held_out_y = train_test_split(
        *reviews(), test_size=0.2, random_state=0
    )
    vectorizer = TfidfVectorizer()
    X = vectorizer.fit_transform(texts)
    print(f"{X.shape[0]:,} reviews, {X.shape[1]:,} words, {X.nnz:,} entries\n")

    alpha = spl1.alpha_max(X, y, loss="logistic") / 200
    start = time.perf_counter()
    fit = spl1.solve(X, y, alpha, loss="logistic")
    seconds = time.perf_counter() - start

    words, order = vectorizer.get_feature_names_out(), np.argsort(fit.coef)
    print(f"{'Most negative':26}Most positive")
    for low, high in zip(order[:10], order[::-1][:10], strict=True):
        print(f"{words[low]:15}{fit.coef[low]:+6.1f}     {words[high]:15}{fit.coef[high]:+6.1f}")

    positive = fit.predict(vectorizer.transform(held_out_texts)) > 0.5
    accuracy = np.mean(positive == (held_out_y > 0))
    print(f"\nWords kept         {np.count_nonzero(fit.coef):,}")
    print(f"Held-out accuracy  {accuracy:.1%} on {len(held_out_y):,} reviews")
    print(f"Duality gap        {fit.gap:.1e} on an objective of {fit.objective:.4f}")
    print(f"Time to fit        {seconds:.3f} s")


def digits():
    print("\nTen classes: the handwritten digits of Alpaydin and Kaynak, from scikit-learn")
    X, held_out_X, y, held_out_y = train_test_split(
        *load_digits(return_X_y=True), test_size=0.2, random_state=0
    )
    print(f"{X.shape[0]:,} images of 8 x 8 pixels\n", flush=True)

    start = time.perf_counter()
    model = spl1.SparseLogisticRegressionCV().fit(X, y)
    seconds = time.perf_counter() - start

    print("Where ink speaks for (#) and against (-) each digit")
    print(*(f"{digit:<8}" for digit in model.classes_), sep="  ")
    marks = np.array(["-", ".", "#"])[np.sign(model.coef_).astype(int) + 1]
    for line in marks.reshape(-1, 8, 8).transpose(1, 0, 2):
        print(*map("".join, line), sep="  ")

    right = model.predict_top(held_out_X, 3)[0] == held_out_y[:, None]
    print(f"\nCoefficients kept  {np.count_nonzero(model.coef_)} of {model.coef_.size}")
    print(f"Held-out accuracy  {right[:, 0].mean():.1%} on {len(right)} images")
    print(f"Among the top 3    {right.any(axis=1).mean():.1%}")
    print(f"Duality gap        {model.dual_gap_:.1e} on an objective of {model.objective_:.4f}")
    print(
        f"Time               {seconds:.2f} s for 5 folds of {len(model.alphas_)} alphas, and a fit"
    )


if __name__ == "__main__":
    sentiment()
    digits()
