"""What the SDK and the services are both built on: errors, files, tables, trust and the wire.

This package is internal to fedspn: its names may change between releases.
"""
