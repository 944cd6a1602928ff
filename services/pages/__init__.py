"""Results as HTML pages with inline plots, no scripts, and nothing to fetch."""
