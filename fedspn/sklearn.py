"""A model as a scikit-learn classifier, for its metrics, displays and inspection tools."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fedspn._sdk.frames import Rows
from fedspn._sdk.model import Model
from fedspn.base.tables.formats.grid import extra_hint

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
except ImportError as error:
    raise ImportError(extra_hint("fedspn.sklearn", "sklearn")) from error

__all__ = ["Classifier"]


class Classifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Predicts `target`. The model is trained already, so `fit` learns nothing.

    `X` is what `Model.predict_proba` takes, or an array in schema order without the target.
    Every prediction from a federation counts against the client's budget.
    scikit-learn takes the last of `classes_` as the event, unless it is given
    `pos_label=model.info.event`.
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

    @property
    def classes_(self) -> NDArray[Any]:
        """The target's values, sorted, as scikit-learn's metrics assume."""
        return np.array(sorted(self.model._schema.fields[self.model._column(self.target)].values))

    def fit(self, X: object = None, y: object = None) -> Self:
        self.model._column(self.target)
        return self

    def predict_proba(self, X: Rows) -> NDArray[np.float64]:
        features = list(self.model._schema.names)
        del features[self.model._column(self.target)]
        if not isinstance(X, pd.DataFrame):
            array = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
            if array.shape[1:] == (len(features),):
                X = pd.DataFrame(array, columns=features)
        elif X.columns.equals(pd.RangeIndex(len(features))):
            X = X.set_axis(features, axis=1)
        table = self.model.predict_proba(X, self.target)
        return table.to_numpy()[:, np.argsort(table.columns.to_numpy())]

    def predict(self, X: Rows) -> NDArray[Any]:
        return np.asarray(self.classes_[self.predict_proba(X).argmax(axis=1)])
