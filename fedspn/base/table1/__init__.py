"""The parts of a Table 1. `fedspn.base.tabulation` puts them together."""
