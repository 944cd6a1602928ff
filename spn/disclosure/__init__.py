"""Statistical disclosure control without noise: suppression and rounding."""
