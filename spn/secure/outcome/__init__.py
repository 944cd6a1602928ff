"""`spn.outcome` on shares."""
