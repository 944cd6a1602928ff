import itertools
import random
import subprocess
import sys

import gmpy2
import numpy as np
import pytest

from smpc.algebra import field, gf2k, shamir
from smpc.algebra.field import P
from smpc.algebra.finite_differences import extrapolate
from smpc.errors import MalformedError
from smpc.randomness import Stream, fresh_key
from smpc.shares import Shared
from tests.smpc.harness import every_federation, integers

EDGES = [0, 1, 2, 2**63 - 1, 2**63, 2**64 - 1, 2**64, 2**126, P // 2, P - 2**64, P - 2, P - 1]
VALUES = EDGES + [random.Random(i).randrange(P) for i in range(40)]


def residues(elements):
    return (field.to_integers(elements) % P).tolist()


@pytest.mark.parametrize(
    ("ours", "oracle"),
    [(field.add, gmpy2.add), (field.subtract, gmpy2.sub), (field.multiply, gmpy2.mul)],
)
def test_elementwise_kernels_match_gmpy2(ours, oracle):
    got = ours(integers(VALUES)[:, None], integers(VALUES)[None])
    assert residues(got) == [[oracle(a, b) % P for b in VALUES] for a in VALUES]
    field.decode(got.tobytes(), got.shape)  # every result is the canonical residue


def test_linear_combinations_and_totals_match_gmpy2():
    for c in [*EDGES, -1, -5]:
        got = field.combine([c, 1], [integers(VALUES), integers(VALUES[::-1])])
        pairs = zip(VALUES, VALUES[::-1], strict=True)
        assert residues(got) == [gmpy2.fma(c, a, b) % P for a, b in pairs]
    assert residues(field.total(integers(VALUES).reshape(-1, 2))) == [
        sum(map(gmpy2.mpz, VALUES[i::2])) % P for i in (0, 1)
    ]


@pytest.mark.parametrize("inner", [1, 7, 5000])
def test_matmul_matches_gmpy2_even_when_every_carry_fires(inner):
    rng = random.Random(inner)
    a = [[P - 1] * inner, [rng.choice(VALUES) for _ in range(inner)]]
    b = [[P - 1, rng.randrange(P), rng.choice(EDGES)] for _ in range(inner)]
    expected = [[sum(map(gmpy2.mul, row, col)) % P for col in zip(*b, strict=True)] for row in a]
    assert residues(field.matmul(integers(a), integers(b))) == expected


def test_shifts_words_and_powers():
    for bits in (1, 32, 63, 64, 65, 126):
        assert residues(field.shift_right(integers(VALUES), bits)) == [v >> bits for v in VALUES]
    assert field.leading_word(integers(VALUES)).tolist() == [v >> 63 for v in VALUES]
    exponents = np.arange(-130, 260)
    assert residues(field.powers_of_two(exponents)) == [
        gmpy2.powmod(2, int(e), P) for e in exponents
    ]


def test_signed_and_fixed_point_round_trips():
    signed = np.array([0, 1, -1, 2**63 - 1, -(2**63)])
    assert field.to_integers(field.from_integers(signed)).tolist() == signed.tolist()
    reals = [0.0, -1000.25, 2.0**-32, -(2.0**-32), 2.0**30]
    assert field.to_floats(field.from_floats(reals, 32), 32).tolist() == reals
    for bad in (np.nan, -np.inf, 2.0**31):
        with pytest.raises(ValueError, match="fixed point"):
            field.from_floats([bad], 32)


@pytest.mark.parametrize("value", [P, P + 1, 2**128 - 1])
def test_decoding_refuses_values_outside_the_field(value):
    with pytest.raises(MalformedError, match="outside the field"):
        field.decode(bytes(16) + value.to_bytes(16, "little"), (2,))


def test_decoding_refuses_a_wrong_length():
    with pytest.raises(MalformedError, match="length"):
        field.decode(bytes(31), (2,))


def test_streams_agree_by_key_and_never_repeat():
    key = fresh_key()
    one, other = Stream(key), Stream(key)
    first = one.octets((200_000,))
    assert np.array_equal(first, np.concatenate([other.octets((n,)) for n in (7, 199_993)]))
    blocks = np.concatenate([first, one.octets((200_000,))]).view("V16")
    assert len(np.unique(blocks)) == len(blocks)


@pytest.mark.parametrize("degree", [2, 3, 4, 5, 6])
def test_binary_fields_have_no_zero_divisors(degree):
    gf = gf2k.BitField(degree)
    a, b = np.array(list(itertools.product(range(2**degree), repeat=2))).T

    def planes(x):
        return np.stack([np.packbits(x >> i & 1) for i in range(degree)])

    bits = np.unpackbits(gf.multiply(planes(a), planes(b)), axis=1)
    table = (bits.T @ (1 << np.arange(degree))).reshape(2**degree, -1)
    assert table[1].tolist() == list(range(2**degree))
    assert all(sorted(row) == list(range(2**degree)) for row in table[1:].tolist())


@every_federation
def test_any_t_plus_one_shares_reconstruct_and_t_do_not(n, t):
    shares = shamir.share(integers(VALUES), range(1, n + 1), t)
    for subset in itertools.islice(itertools.combinations(shares, t + 1), 30):
        assert residues(shamir.reconstruct({p: shares[p] for p in subset}, t)) == VALUES
        guess = shamir.interpolate(field, {p: shares[p] for p in subset[1:]}, 0)
        assert not set(residues(guess)) & set(VALUES)


@every_federation
def test_a_wrong_spare_share_is_noticed(n, t):
    shares = shamir.share(integers(VALUES), range(1, n + 1), t)
    shares[n] = field.add(shares[n], field.from_integers(1))
    with pytest.raises(MalformedError, match="inconsistent"):
        shamir.reconstruct(shares, t)


def test_a_share_hides_its_value_and_refuses_misuse():
    x = Shared.constant([123456789])
    assert repr(x) == str(x) == "<Shared>"
    with pytest.raises(TypeError, match="truth value"):
        bool(x)
    with pytest.raises(TypeError, match="compared"):
        _ = x == x
    with pytest.raises(ValueError, match="reduce the degree"):
        _ = x * x * x


def test_a_few_values_are_shared_and_rebuilt_without_loading_the_kernels():
    program = """
import sys
from smpc.algebra import field
from smpc.algebra import shamir
shares = shamir.share(field.from_integers([[0, 1], [-5, 2**62]]), [1, 2, 3, 4, 5], 2)
print(field.to_integers(shamir.reconstruct(shares, 2)).tolist(), "numba" in sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output == f"[[0, 1], [-5, {2**62}]] False\n"


@pytest.mark.parametrize("shape", [(24, 24, 24), (30, 1003, 100), (800, 500, 25)])
@pytest.mark.parametrize("largest", [False, True])
def test_products_by_blas_are_exact(shape, largest):
    rng, (rows, inner, columns) = np.random.default_rng(0), shape
    a, b = (
        np.array(
            [field.P - 1 if largest else int.from_bytes(rng.bytes(16)) for _ in range(inner * n)],
            object,
        )
        for n in (rows, columns)
    )
    a, b = a.reshape(rows, inner), b.reshape(inner, columns)
    got = field.matmul(field.from_integers(a), field.from_integers(b))
    assert np.array_equal(got[::7], field.from_integers(a[::7] @ b))


@pytest.mark.parametrize("threshold", [1, 2, 5])
def test_stepping_agrees_with_interpolation(threshold):
    edges = np.array([0, 1, 2**64 - 1, 2**64, 2**126, field.P - 2**64, field.P - 1], object)
    values = list(
        field.from_integers(np.random.default_rng(0).choice(edges, (threshold + 1, 9000)))
    )
    for point, got in enumerate(extrapolate(values, 6), threshold + 1):
        assert np.array_equal(got, shamir.interpolate(field, dict(enumerate(values)), point))


@pytest.mark.parametrize("values", [[2**63], [2**64 - 1, 1], [2**63 + 1, -1], [[2**63], [0]]])
def test_integers_that_need_exactly_64_bits_enter_the_field(values):
    assert field.to_integers(field.from_integers(values)).tolist() == values
