"""Serializing a message with megabytes in one field. Protobuf would copy them four times."""

from google.protobuf.wrappers_pb2 import UInt64Value

_LENGTH_DELIMITED = 2


def _varint(number: int) -> bytes:
    return UInt64Value(value=number).SerializeToString()[1:] or b"\0"


def bytes_field(number: int, *parts: bytes | memoryview) -> list[bytes | memoryview]:
    """The pieces of a field that holds these parts. A serialized message may come before them."""
    return [_varint(number << 3 | _LENGTH_DELIMITED), _varint(sum(map(len, parts))), *parts]
