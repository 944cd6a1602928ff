"""A model as a scikit-learn classifier, for its metrics, displays and inspection tools."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fedspn._sdk.frames import Rows
from fedspn._sdk.model import Model
from fedspn.base.column_coding import ColumnCoding
from fedspn.base.errors import InputError
from fedspn.base.schemas.titles import titled_position, value_labels
from fedspn.base.tables.formats.grid import extra_hint
from fedspn.base.tables.read.cells import INVALID, CellReader
from fedspn.base.warning_log import warn
from spn.encoding import MISSING, Codes
from spn.schema import Schema

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.metrics import accuracy_score
except ImportError as error:
    raise ImportError(extra_hint("fedspn.sklearn", "sklearn")) from error

__all__ = ["Classifier"]


class Classifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A fitted classifier that predicts one column of a model.

    Every prediction from a federation counts against the client's budget. scikit-learn takes the
    last of `classes_` as the event, unless it is given `pos_label=model.info.event`.

    `y` may hold the target's values or their labels. `fit` learns which, and `classes_` and the
    predictions then use the same. So with labels, call `fit` before a scorer that takes
    probabilities; cross-validation does that by itself.

    Args:
        model: From `Client.model` or `fedspn.load`.
        target: The column to predict.

    Example:
        >>> from fedspn.sklearn import Classifier
        >>> Classifier(model, "x1").classes_.tolist()
        [False, True]
    """

    def __init__(self, model: Model, target: str) -> None:
        self.model, self.target = model, target

    _spellings: list[Any] | None = None
    """Once fitted: what `y` calls each of the target's values."""

    def __sklearn_clone__(self) -> Self:
        return type(self)(self.model, self.target)

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def _schema_and_position(self) -> tuple[Schema, int]:
        schema = Schema.model_validate(self.model.schema)
        return schema, titled_position(schema, self.target)

    @property
    def classes_(self) -> NDArray[Any]:
        """The target's values, sorted, as scikit-learn's metrics assume."""
        return np.array(sorted(self._names()))

    def _names(self) -> list[Any]:
        """What each value is called, in the order of the schema."""
        schema, position = self._schema_and_position()
        return self._spellings or list(schema.fields[position].values)

    def _codes(self, y: object) -> tuple[Codes, list[Any], CellReader]:
        """The code of each cell of `y`, the cells, and the reader of the target."""
        schema, position = self._schema_and_position()
        reader, cells = CellReader(schema, schema.fields[position]), np.ravel(y).tolist()  # type: ignore[call-overload]
        codes = np.array([reader.read(cell) for cell in cells], np.int16)
        if INVALID in codes:
            raise InputError(f"y: {reader.explain(cells[int(np.argmax(codes == INVALID))])}")
        return codes, cells, reader

    def fit(self, X: object = None, y: object = None) -> Self:
        """Learn how `y` spells the target's values. The model itself is trained already.

        Args:
            X: Not used.
            y: The target's values, or their labels.

        Returns:
            This classifier.

        Raises:
            InputError: The model has no such column, or `y` has something that is not one of its
                values.

        Example:
            >>> from fedspn.sklearn import Classifier
            >>> Classifier(model, "x1").fit().target
            'x1'
        """
        self._spellings = None
        self._spellings = names = self._names()
        if y is not None:
            codes, cells, reader = self._codes(y)
            if not reader.column.bins:
                coding = ColumnCoding(reader)
                coding.see(codes, cells)
                self._spellings = [coding.spelling(code) for code in range(len(names))]
        return self

    def score(self, X: Rows, y: object, sample_weight: object = None) -> float:
        """The accuracy of `predict`, however `y` spells the target's values.

        Args:
            X: As for `predict_proba`.
            y: The target's values, or their labels.
            sample_weight: A weight for each row.

        Returns:
            The part of the rows whose likeliest value is their own.

        Raises:
            InputError: A cell is outside the schema, or a row has no value in `y`.
            FedSpnError: The federation refused or could not answer, as for `Model`.

        Example:
            >>> from fedspn.sklearn import Classifier
            >>> 0 <= Classifier(model, "x1").score([{"x2": True}], ["Yes"]) <= 1
            True
        """
        codes, _, _ = self._codes(y)
        if MISSING in codes:
            raise InputError("y has missing values; leave those rows out")
        return float(
            accuracy_score(codes, self._risks(X).argmax(axis=1), sample_weight=sample_weight)
        )

    def predict_proba(self, X: Rows) -> NDArray[np.float64]:
        """The probability of each of the target's values.

        Args:
            X: What `Model.predict_proba` takes, or an array in schema order without the target.

        Returns:
            An array of rows by `classes_`.

        Raises:
            InputError: A cell is outside the schema, or the array has another width.
            FedSpnError: The federation refused or could not answer, as for `Model`.

        Example:
            >>> from fedspn.sklearn import Classifier
            >>> Classifier(model, "x1").predict_proba([{"x2": True}]).shape
            (1, 2)
        """
        order, (schema, position) = np.argsort(self._names()), self._schema_and_position()
        labels = value_labels(schema.fields[position])
        if (
            self._spellings is None
            and schema.fields[position].categories
            and (np.argsort(labels) != order).any()
        ):
            warn(
                f"the labels of {self.target!r} sort in another order than its values; if y holds "
                "labels, call fit(X, y) first, or scikit-learn will take one for another"
            )
        return self._risks(X)[:, order]

    def _risks(self, X: Rows) -> NDArray[np.float64]:
        """Rows by the target's values, in the order of the schema."""
        schema, position = self._schema_and_position()
        features = list(schema.names)
        del features[position]
        if not isinstance(X, pd.DataFrame):
            array = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
            if array.shape[1:] == (len(features),):
                X = pd.DataFrame(array, columns=features)
        elif X.columns.equals(pd.RangeIndex(len(features))):
            X = X.set_axis(features, axis=1)
        return self.model.predict_proba(X, self.target).to_numpy()

    def predict(self, X: Rows) -> NDArray[Any]:
        """The likeliest of the target's values.

        Args:
            X: As for `predict_proba`.

        Returns:
            One of `classes_` for each row.

        Raises:
            InputError: A cell is outside the schema, or the array has another width.
            FedSpnError: The federation refused or could not answer, as for `Model`.

        Example:
            >>> from fedspn.sklearn import Classifier
            >>> len(Classifier(model, "x1").predict(rows)) == len(rows)
            True
        """
        return np.asarray(self.classes_[self.predict_proba(X).argmax(axis=1)])
