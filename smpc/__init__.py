"""Secure computation on Shamir shares, over an abstract channel.

Parties are assumed to follow the protocol, and up to `threshold` of them may pool what they see.
This package is internal to fedspn: its names may change between releases.
"""
