"""scikit-learn's conventions around an `Encoding`."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from spl1._encoders.encoding import Encoding
from spl1._encoders.learning import learn_encoding


class Encoder(TransformerMixin, BaseEstimator):
    """Turn a table, or a list of documents, into a sparse matrix with named columns.

    Numbers pass through. A categorical or string column gets an indicator for each level, and a
    document gets a sublinear tf-idf weight for each word or phrase. Text needs the extra
    ``tables``.

    Parameters
    ----------
    text : str or list of str, optional
        The columns of a table that hold documents, and not levels.
    ngrams : int, default 1
        The most words in a phrase: 2 adds each pair of adjacent words.
    interactions : {1, 2}, default 1
        2 adds an indicator for each pair of levels that occurs, of any two categorical columns.
    min_count : int, default 1
        Leave out the levels, pairs, words and phrases that are in fewer rows than this.

    Attributes
    ----------
    feature_names_in_ : ndarray of str
        The columns of the table. Absent after a fit on a list of documents.
    n_features_in_ : int
        Their number.

    Examples
    --------
    >>> import spl1
    >>> encoder = spl1.Encoder(ngrams=2).fit(["Not good.", "Good!"])
    >>> encoder.get_feature_names_out().tolist()
    ['good', 'not', 'not good']
    """

    __module__ = "spl1"  # so that pickles outlive a move of this module
    _encoding: Encoding

    def __init__(
        self,
        text: str | Sequence[str] | None = None,
        ngrams: int = 1,
        interactions: int = 1,
        min_count: int = 1,
    ) -> None:
        self.text = text
        self.ngrams = ngrams
        self.interactions = interactions
        self.min_count = min_count

    def fit(self, X: object, y: object = None) -> Self:
        """Learn the levels and the vocabulary.

        Parameters
        ----------
        X : pandas, polars or Arrow table, or list of str
        y : ignored

        Returns
        -------
        self
        """
        self.fit_transform(X)
        return self

    def fit_transform(self, X: object, y: object = None) -> sp.csr_array:
        """`fit` and then `transform`, from one reading of X."""
        self._encoding, matrix = learn_encoding(
            X,
            text=self.text,
            ngrams=self.ngrams,
            interactions=self.interactions,
            min_count=self.min_count,
        )
        return matrix

    def transform(self, X: object) -> sp.csr_array:
        """Encode new rows. An unseen level or word has no column.

        Parameters
        ----------
        X : pandas, polars or Arrow table, or list of str
            A table's columns are found by name, and any others are ignored.

        Returns
        -------
        scipy.sparse.csr_array
        """
        check_is_fitted(self)
        return self._encoding.transform(X)

    def get_feature_names_out(self, input_features: object = None) -> NDArray[np.object_]:
        """The name of each output column, such as ``age``, ``fuel=gas`` or ``not good``.

        Parameters
        ----------
        input_features : ignored

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        return np.array(self._encoding.names(), object)

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        if self._encoding.columns is None:
            raise AttributeError("the encoder was fitted on a list of documents, not on a table")
        return np.array(self._encoding.columns, object)

    @property
    def n_features_in_(self) -> int:
        return len(self.feature_names_in_)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_encoding")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        tags.input_tags.categorical = True
        tags.input_tags.two_d_array = False
        return tags
