"""Generated from protos/fedspn/v1 by `make protos`."""
