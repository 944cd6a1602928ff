"""How counts are coarsened where there is no noise. The rule is OpenSAFELY's."""

WITHHELD_UP_TO, ROUNDED_TO = 7, 5
