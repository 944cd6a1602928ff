"""How coarse each value is that a regression opens. These figures decide what it can disclose."""

import numpy as np

COARSE_STEP = 1 / 8
"""Of the coefficients on the way, in scaled units. A fine step's grid is no finer than half of the
standard error, and no coarser than this."""
SENSITIVE_FINE_STEP = 1 / 4
"""Of the usual fine grid, for risk ratios and for the linear columns of an odds ratio. The standard
errors are worked out at the last rounded coefficients, and these move them the most."""
ERROR_LEVELS_PER_DOUBLING = 8
"""A published standard error is a power of 2^(1/8), so it is within 4.5% of the true one."""
ESTIMATE_STEP = 1 / 4
"""Of a published estimate, in units of its rounded standard error."""
TEST_STEP, LARGEST_TEST = 1 / 4, 40
"""Of the square root of a joint test's statistic."""
SPREAD_EXPONENTS = np.arange(-24, 49)
"""A numeric column's spread is the first of these powers of two that covers its deviations."""
MEAN_STEPS = 16
"""A numeric column's mean is opened to this fraction of its spread."""

EXACT_FINE_STEP = 1 / 64
"""With `exact`, a fine step's grid is this fraction of the usual one."""
EXACT_ESTIMATE_STEP, EXACT_VARIANCE_STEP, EXACT_TEST_STEP = 2.0**-14, 2.0**-16, 2.0**-8
"""With `exact`. These are about as fine as the arithmetic on shares is accurate."""

LARGEST_INFLATION = 2**13
"""A column with a larger variance inflation counts as determined by the others."""
LEAST_RELATIVE_VARIANCE = 2.0**-13
"""A smaller robust variance, against that of an outcome with unit variance, is lost in rounding."""
