"""The same networks, pooled and evaluated on shares."""
