"""`spn.validation` on shares. Nothing here opens a result: the caller does."""
