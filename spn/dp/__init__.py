"""Training with differential privacy. Sites measure, and one holder fits.

The fit sees noisy sums and the scale of their noise, and never a row.
"""
