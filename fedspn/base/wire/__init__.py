"""gRPC plumbing that clients and services have in common."""
