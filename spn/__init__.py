"""Sum-product networks over categorical columns: structure, local training and evaluation.

This package is internal to fedspn: its names may change between releases.
"""
