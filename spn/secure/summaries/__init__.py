"""`spn.summaries` on shares."""
