"""Random bytes for masks and shares: AES-256 in counter mode, keyed by the operating system."""

import math
import secrets

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

KEY_BYTES = 32
_ZEROS = memoryview(bytes(1 << 16))


def fresh_key() -> bytes:
    return secrets.token_bytes(KEY_BYTES)


class Stream:
    """An endless key stream. Two holders of one key who draw the same sizes get the same bytes."""

    def __init__(self, key: bytes) -> None:
        self._cipher = Cipher(algorithms.AES256(key), modes.CTR(bytes(16))).encryptor()

    def octets(self, shape: tuple[int, ...]) -> NDArray[np.uint8]:
        size = math.prod(shape)
        out = np.empty(size + 16, np.uint8)  # update_into wants a spare block
        for start in range(0, size, len(_ZEROS)):
            self._cipher.update_into(_ZEROS[: size - start], out.data[start:])
        return out[:size].reshape(shape)

    def key(self) -> bytes:
        """The next bytes, as the key of another stream."""
        return self.octets((KEY_BYTES,)).tobytes()
