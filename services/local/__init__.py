"""A whole federation on one machine, with every service in its own process."""
