"""What can go wrong in a protocol. No message ever holds a value."""


class MalformedError(ValueError):
    """Bytes or shares from elsewhere are not what the protocol allows: the sender is at fault."""
