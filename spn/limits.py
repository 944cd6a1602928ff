"""What a model may contain. The widths on shares are derived from these public figures."""

MAX_COLUMNS = 1000
MAX_VALUES_PER_COLUMN = 250
MAX_VALUES = 8000
"""Categories and bins over all columns."""
MAX_COMPONENTS = 4096
"""Children of any one sum node, the root included."""
MAX_EDGES = 65_536
MAX_LEAF_PARAMETERS = 2_000_000
"""Leaves times values."""
MAX_SITES = 512
MAX_SITE_ROWS = 8_000_000
MAX_POOLED_ROWS = 32 * MAX_SITE_ROWS
"""The most rows of a job without differential privacy.

With over 32 sites, each may contribute an equal part of this.
"""
ROW_BITS = 32
"""All sites' rows together are fewer than 2 to this power."""
MAX_COEFFICIENTS = 2048
"""The most coefficients in the regression for an outcome."""
MAX_HAZARD_COEFFICIENTS = 1024
"""The most in a survival model's: one for each interval, and for each value of each predictor."""

FEWEST_FITTED_ROWS = 4
"""With fewer, a site cannot fit components of its own, and they get no weight."""
MIN_ROWS_PER_COMPONENT = 15
"""The fewest rows that a component may rest on, unless a site's policy sets another number."""

PROBABILITY_FLOOR = 1e-7
"""Local training keeps every probability and weight at about this or more."""
LOG_FLOOR = -21
"""No pooled leaf probability or inner weight is smaller: a count of 1 in 2^30 is e^-20.8."""
LOWEST_LOG_LEAF, LOWEST_LOG_ROOT_WEIGHT = LOG_FLOOR - 2**-5, 3 * LOG_FLOOR - 8
"""A model with less is damaged: the floors, with room for rounding and for normalising.

An inner weight has a leaf's limit.
"""
LOWEST_LOG_PARAMETER = -128
"""Under both, as a power of two."""
NORMALISED_BITS = 12
"""Probabilities that should add up to 1 do so to within 2^-NORMALISED_BITS."""
