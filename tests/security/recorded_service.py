"""A real service that also writes down every message it receives and every value it opens.

While the file named by FEDSPN_TEST_FAULT holds a number, this service's masks have that many bits.
"""

import base64
import json
import os
import sys
from pathlib import Path

from services.cli.main import main
from services.common import metrics


def write(**entry):
    encoded = {
        k: base64.b64encode(v).decode() if isinstance(v, bytes) else v for k, v in entry.items()
    }
    with Path(os.environ["FEDSPN_TEST_RECORD"]).open("a") as file:
        file.write(json.dumps(encoded) + "\n")


class RecordingMeter(metrics.Meter):
    def __init__(self, peer, rpc):
        super().__init__(peer, rpc)
        self.labels = {"peer": peer, "rpc": rpc}

    def received(self, message):
        write(**self.labels, data=message)
        return super().received(message)


def record_openings():
    from smpc.algebra import field
    from smpc.protocols import truncation

    opened, drawn, fault = (
        truncation.open_value,
        field.random,
        Path(os.environ["FEDSPN_TEST_FAULT"]),
    )

    async def recording(session, x, plus):
        value = await opened(session, x, plus)
        own = plus
        if plus is None:  # this party does not lead, and sees the sum of two masks: drop its carry
            carry = field.shift_right(value, truncation.MASK_BITS)
            own = field.combine([1 << truncation.MASK_BITS], [carry])
        write(opened=field.subtract(value, own).tobytes(), announced=value.tobytes())
        return value

    def weakened(stream, shape, bits=127):
        if bits == 127 or not fault.exists():
            return drawn(stream, shape, bits)
        kept = int(fault.read_text())
        return drawn(stream, shape, kept) if kept else field.zeros(shape)

    truncation.open_value, field.random = recording, weakened


metrics.meter = RecordingMeter
if "party" in sys.argv:
    record_openings()
main()
