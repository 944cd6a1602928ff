"""`spn.model` on shares."""
