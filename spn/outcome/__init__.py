"""Making a network predict one column as well as a regression does."""
