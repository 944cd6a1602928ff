"""The options of training, validated. `spn.options` declares them."""

from spn.options.common import DEFAULT_DELTA, PrivacyOptions
from spn.options.train import Method, TrainOptions
from spn.options.validation import Validated

__all__ = ["DEFAULT_DELTA", "Method", "Options", "Privacy"]


class Privacy(Validated, PrivacyOptions):
    """With no epsilon, there is no noise."""


class Options(Privacy, TrainOptions):
    """How a model is to be trained."""
