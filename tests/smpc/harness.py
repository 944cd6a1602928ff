"""Runs a protocol over the in-memory channel and reconstructs its result."""

import numpy as np
import pytest

from smpc.algebra import field, shamir
from smpc.in_process import run_parties
from smpc.limits import FRACTION_BITS
from smpc.shares import Shared

FEDERATIONS = [(3, 1), (4, 1), (5, 1), (5, 2), (7, 3), (12, 5)]
every_federation = pytest.mark.parametrize(("n", "t"), FEDERATIONS)


def integers(values):
    return field.from_integers(np.array(values, dtype=object))


def compute(n, t, protocol, *inputs):
    """All N result shares must lie on one polynomial of degree t."""
    points = range(1, n + 1)
    dealt = [shamir.share(secret, points, t) for secret in inputs]

    async def program(session):
        return await protocol(session, *(Shared(shares[session.me + 1]) for shares in dealt))

    results = run_parties(n, t, program)
    return shamir.reconstruct({p: results[p - 1].require_degree_t() for p in points}, t)


def compute_integers(n, t, protocol, *inputs):
    return field.to_integers(compute(n, t, protocol, *map(integers, inputs)))


def compute_floats(n, t, protocol, *inputs):
    encoded = [field.from_floats(values, FRACTION_BITS) for values in inputs]
    return field.to_floats(compute(n, t, protocol, *encoded), FRACTION_BITS)
