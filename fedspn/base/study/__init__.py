"""A study: its file, its result and its report."""
