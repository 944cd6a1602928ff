"""All that a party keeps on its disk."""
