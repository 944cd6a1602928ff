"""A model as a scikit-learn classifier, for its metrics, displays and inspection tools."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fedspn._sdk.frames import Rows
from fedspn._sdk.model import Model
from fedspn.base.schemas.titles import titled_position
from fedspn.base.tables.formats.grid import extra_hint
from spn.schema import Schema

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
except ImportError as error:
    raise ImportError(extra_hint("fedspn.sklearn", "sklearn")) from error

__all__ = ["Classifier"]


class Classifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A fitted classifier that predicts one column of a model.

    Every prediction from a federation counts against the client's budget. scikit-learn takes the
    last of `classes_` as the event, unless it is given `pos_label=model.info.event`.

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
        schema, position = self._schema_and_position()
        return np.array(sorted(schema.fields[position].values))

    def fit(self, X: object = None, y: object = None) -> Self:
        """Check the target. The model is trained already, so nothing is learned.

        Args:
            X: Not used.
            y: Not used.

        Returns:
            This classifier.

        Raises:
            InputError: The model has no such column.

        Example:
            >>> from fedspn.sklearn import Classifier
            >>> Classifier(model, "x1").fit().target
            'x1'
        """
        self._schema_and_position()
        return self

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
        schema, position = self._schema_and_position()
        features = list(schema.names)
        del features[position]
        if not isinstance(X, pd.DataFrame):
            array = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
            if array.shape[1:] == (len(features),):
                X = pd.DataFrame(array, columns=features)
        elif X.columns.equals(pd.RangeIndex(len(features))):
            X = X.set_axis(features, axis=1)
        table = self.model.predict_proba(X, self.target)
        return table.to_numpy()[:, np.argsort(table.columns.to_numpy())]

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
