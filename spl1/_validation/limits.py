"""The stated limits on the size of a job. docs/limits.md lists them, with their reasons."""

MOST_TARGETS = 2**24  # or labels: the columns of y. The largest public sets have three million.
# In a multi-label file, each number up to the largest label gets a model. Unless a header declares
# them, those that no row has may be this many, or so many for each label that occurs.
MOST_ABSENT_LABELS = 10_000
MOST_ABSENT_FOR_EACH = 100
MOST_CLASSES = 2**20
MOST_ROWS_BY_CLASSES = 2**34  # in one process. The multinomial loss holds several such tables.
MOST_NGRAMS = 10  # words in a phrase
MOST_PAIRED = 200  # categorical columns with interactions: 19,900 pairs
MOST_PAIR_ENTRIES = 2**30  # rows times those pairs: 12 GiB of a matrix
MOST_ALPHAS = 10**6
MOST_FOLDS = 10**5
MOST_COEFFICIENTS = 2**36  # of a dense model in a file, zeros included: 512 GiB


def check_limit(owner: str, count: int, what: str, most: int, advice: str = "") -> None:
    """Refuse a count above its limit, as in "cv has 200,000 folds, and the limit is 100,000"."""
    if count > most:
        message = f"{owner} has {count:,} {what}, and the limit is {most:,}"
        raise ValueError(f"{message}: {advice}" if advice else message)
