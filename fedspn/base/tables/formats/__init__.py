"""From a file or a database, in any format, to a grid of cells."""
