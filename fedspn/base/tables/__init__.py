"""The one reader of tables, for sites and clients alike."""
