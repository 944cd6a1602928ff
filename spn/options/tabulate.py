"""The options of `tabulate`."""

from spn.options.common import DataOptions, PrivacyOptions


class TabulateOptions(DataOptions, PrivacyOptions):
    """How to count the sites' patients."""
