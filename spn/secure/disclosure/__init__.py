"""`spn.disclosure` on shares."""
