"""Synthetic rows with a known structure."""

import numpy as np


def copied_columns(count, sizes, seed, noise=0.05):
    """Each column of the second half copies one of the first, with some noise.

    The pairs are independent, so a flat mixture needs a component for each of their combinations.
    """
    rng = np.random.default_rng(seed)
    rows, half = rng.integers(sizes, size=(count, len(sizes))), len(sizes) // 2
    copies = rows[:, :half] % np.array(sizes[half : 2 * half])
    is_noise = rng.random(copies.shape) < noise
    rows[:, half : 2 * half] = np.where(is_noise, rows[:, half : 2 * half], copies)
    return rows.astype(np.int16)
