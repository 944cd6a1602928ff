"""Loading, drafting, merging and comparing schemas."""
