"""`spn.hazard` on shares."""
