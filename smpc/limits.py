"""The widths and party counts that the protocols are sized for. Importing this compiles nothing."""

FIELD_BITS = 127

FRACTION_BITS = 32
"""Fraction bits of a fixed-point value, unless a function says otherwise."""

VALUE_BITS = 80
"""Whatever is truncated must lie strictly between -2^80 and 2^80, as an integer."""

SLACK_BITS = 40
"""A truncation mask is this many bits wider than the range that it hides."""

MAX_PARTIES = 32
"""The protocols leave headroom for up to 16 leaders' masks and rounding errors."""


def check_threshold(parties: int, threshold: int) -> None:
    if parties < 3:
        raise ValueError(
            f"at least three sites must hold shares, and {parties} would: with fewer, no honest "
            "majority can keep them private. A helper, which has no data, may be one"
        )
    if parties > MAX_PARTIES:
        raise ValueError(
            f"at most {MAX_PARTIES} sites can hold shares, and {parties} would; "
            "let the others only give data"
        )
    if not 1 <= threshold <= (parties - 1) // 2:
        raise ValueError(
            f"threshold {threshold} is impossible with {parties} sites: it must be at least 1 "
            f"and less than half of them, so at most {(parties - 1) // 2}"
        )
