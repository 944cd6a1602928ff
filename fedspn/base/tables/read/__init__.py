"""From a table's cells to the schema's codes."""
