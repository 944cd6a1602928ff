"""The four services, the local launcher and the command line. Nothing here is a public API."""
