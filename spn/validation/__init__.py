"""Validation of a stored model on the sites' rows: what is measured, and how it is rounded."""
