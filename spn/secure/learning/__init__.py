"""`spn.learning` on shares."""
