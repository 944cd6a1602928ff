"""Validating a stored model: what a request asks, its result, and how that is presented."""
