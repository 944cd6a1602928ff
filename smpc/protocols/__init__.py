"""The basic protocols between parties: sharing, opening, multiplying, truncating and comparing."""
