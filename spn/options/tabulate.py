"""The options of `tabulate`."""

from spn.options.common import ColumnOptions, DataOptions, PrivacyOptions


class TabulateOptions(ColumnOptions, DataOptions, PrivacyOptions):
    """How to count the sites' patients."""
