"""Learning a network from the sites' rows, and scoring it on rows that they kept back."""
