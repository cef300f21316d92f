"""Fit a sentiment model to real film reviews, and show what it learned."""

import time

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import train_test_split

import corpus
import spl1


def main():
    print("Reading the IMDB reviews of Maas et al. (2011) ...", flush=True)
    texts, held_out_texts, y, held_out_y = train_test_split(
        *corpus.reviews(), test_size=0.2, random_state=0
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


if __name__ == "__main__":
    main()
