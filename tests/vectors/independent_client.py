"""A client that follows docs/specification.md, to show that the page is enough.

It imports nothing of fedspn but the generated stubs, and its sections are in the page's order.
Whatever the page says to refuse raises ValueError.
"""

import base64
import hashlib
import json
import math
import secrets
import time
from datetime import UTC, datetime
from urllib.parse import unquote

import grpc
from cryptography import x509
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hashes, hpke, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa, x25519
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from fedspn.v1 import common_pb2, gateway_pb2, gateway_pb2_grpc, model_pb2, query_pb2


def require(condition, problem):
    if not condition:
        raise ValueError(problem)


def sha256(data):
    return hashlib.sha256(data).digest()


# Numbers

P = 2**127 - 1


def encode(integers):
    return b"".join((x % P).to_bytes(16, "little") for x in integers)


def split(data, count, size):
    require(len(data) == count * size, "wrong length")
    return [int.from_bytes(data[i : i + size], "little") for i in range(0, len(data), size)]


def decode(data, count):
    elements = split(data, count, 16)
    require(all(x < P for x in elements), "outside the field")
    return elements


def signed_integer(element):
    return element - P if element > P // 2 else element


def ring_bits(least):
    bits = least
    while bits % 8 != 7 or any(bits % d == 0 for d in range(2, math.isqrt(bits) + 1)):
        bits += 1
    return bits


def stream_elements(key, count):
    data = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor().update(bytes(16 * count))
    return [x % 2**127 for x in split(data, count, 16)]


def interpolate(arrays, at, modulus):
    """`arrays` is keyed by point."""
    weights = [
        math.prod((at - q) * pow(p - q, -1, modulus) for q in arrays if q != p) for p in arrays
    ]
    return [
        sum(w * x for w, x in zip(weights, values, strict=True)) % modulus
        for values in zip(*arrays.values(), strict=True)
    ]


def share(secret, keys, holders):
    fixed = dict(enumerate([secret, *(stream_elements(key, len(secret)) for key in keys)]))
    return [interpolate(fixed, point, P) for point in range(1, holders + 1)]


def reconstruct(shares, t, modulus=P):
    basis = dict(list(shares.items())[: t + 1])
    for point, values in list(shares.items())[t + 1 :]:
        require(interpolate(basis, point, modulus) == values, "inconsistent shares")
    return interpolate(basis, 0, modulus)


# Trust


def fingerprint(document):
    letters = base64.b32encode(sha256(json.dumps(document, sort_keys=True).encode())[:20]).decode()
    return "-".join(letters[i : i + 4] for i in range(0, len(letters), 4))


def is_revoked(certificate, uri, root, lists):
    identity = int.from_bytes(b"\x01" + sha256(uri.encode())[:18], "big")
    own = [crl for crl in lists if crl.is_signature_valid(root.public_key())]
    return any(
        entry.serial_number == certificate.serial_number
        or (
            entry.serial_number == identity
            and entry.revocation_date_utc >= certificate.not_valid_before_utc
        )
        for crl in own
        for entry in crl
    )


def identity_of(certificate, roster, revocations):
    """The member and the role."""
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    uris = names.get_values_for_type(x509.UniformResourceIdentifier)
    (uri,) = (uri for uri in uris if uri.startswith("urn:fedspn:"))
    name, role = map(unquote, uri.split(":")[2:4])
    (member,) = (member for member in roster["members"] if member["name"] == name)
    root, now = x509.load_pem_x509_certificate(member["root"].encode()), datetime.now(UTC)
    certificate.verify_directly_issued_by(root)
    require(role in member["roles"], "the member may not issue that role")
    end = min(certificate.not_valid_after_utc, root.not_valid_after_utc)
    require(certificate.not_valid_before_utc <= now <= end, "not valid now")
    lists = map(x509.load_der_x509_crl, revocations)
    require(not is_revoked(certificate, uri, root, lists), "revoked")
    return name, role


def signed_bytes(kind, payload):
    return b"fedspn signature\0" + kind.DESCRIPTOR.full_name.encode() + b"\0" + payload


def scheme_of(public_key):
    if isinstance(public_key, ec.EllipticCurvePublicKey):
        return (ec.ECDSA(hashes.SHA256()),)
    if isinstance(public_key, rsa.RSAPublicKey):
        return padding.PKCS1v15(), hashes.SHA256()
    return ()


def sign(message, key, certificate):
    payload = message.SerializeToString()
    signature = key.sign(signed_bytes(type(message), payload), *scheme_of(key.public_key()))
    der = certificate.public_bytes(serialization.Encoding.DER)
    return common_pb2.Signed(payload=payload, certificate=der, signature=signature)


def verify(signed, kind, roles, roster, revocations=()):
    """The signer's member, and the message."""
    certificate = x509.load_der_x509_certificate(signed.certificate)
    key = certificate.public_key()
    try:
        member, role = identity_of(certificate, roster, revocations)
        key.verify(signed.signature, signed_bytes(kind, signed.payload), *scheme_of(key))
    except InvalidSignature:
        raise ValueError("wrong signature") from None
    require(role in roles, "wrong role")
    return member, kind.FromString(signed.payload)


HPKE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)


def query_context(header, holder):
    return b"fedspn query\0" + sha256(header) + holder.encode()


def answer_context(header, salt, holder):
    return b"fedspn answer\0" + sha256(header) + salt + holder.encode()


def unseal(sealed, key, context):
    try:
        return HPKE.decrypt(sealed, key, info=context)
    except InvalidTag:
        raise ValueError("it was not sealed to this key and context") from None


def digest(message):
    return sha256(message.SerializeToString(deterministic=True))


# Models


def column_size(column):
    if column.get("type") == "boolean":
        return 2
    return len(column["categories"]) if "categories" in column else len(column["bins"]) + 1


class Model:
    """What follows from a manifest. A node is its height and its index in `self.nodes`."""

    def __init__(self, manifest):
        self.manifest, self.t = manifest, manifest.sharing.threshold
        self.sizes = [column_size(c) for c in json.loads(manifest.schema_json)["fields"]]
        self.nodes, self.edges, root = {0: []}, 0, []
        for structure in manifest.structures:
            shape, products = structure.shape, []
            self._inputs, self._sums = shape.inputs or 1, shape.sums or 1
            for r in range(shape.repetitions or 1):
                texts = {c: f"{structure.seed}/{r}/{c}" for c in range(len(self.sizes))}
                columns = sorted(texts, key=lambda c, texts=texts: sha256(texts[c].encode()))
                products += self._products(columns, shape.depth or 1)
            root += self._new_edges(products)
        self._new_node(max(self.nodes) + 1, root)
        self.leaves, layers = self.nodes[0], [self.nodes[h] for h in self.nodes if h]
        count = len(self.sizes)
        self.components = len(root)
        self.widest = max(len(self.leaves), *(len(x) * max(map(len, x)) for x in layers))
        self.flat = len(layers) == 1 and all(len(leaf) == count for leaf in self.leaves)
        self.lowest = -21 * (count + min(count, 2 ** len(layers) - 2) + 3) - 40
        lift = math.ceil(-self.lowest / math.log(2)) + self.t + 2
        self.fraction = lift + 36 * (self.t + 1)
        mask = self.fraction + self.components.bit_length() + 42
        self.scale = mask + 36 - 36 * (self.t + 1)
        self.sums_ring, self.answers_ring = ring_bits(mask + 6), ring_bits(mask + self.scale)

    def _is_leaf(self, columns, d):
        return d == 0 or len(columns) == 1 or (self._inputs == 1 and (d == 1 or len(columns) == 2))

    def _new_node(self, height, content):
        self.nodes.setdefault(height, []).append(content)
        return height, len(self.nodes[height]) - 1

    def _new_edges(self, products):
        first, self.edges = self.edges, self.edges + len(products)
        return list(enumerate(products, first))

    def _products(self, columns, d):
        if self._is_leaf(columns, d):
            return [(leaf,) for leaf in self._region(columns, d)]
        left = self._region(columns[: len(columns) // 2], d - 1)
        right = self._region(columns[len(columns) // 2 :], d - 1)
        return [(a, b) for a in left for b in right]

    def _region(self, columns, d):
        if self._is_leaf(columns, d):
            return [self._new_node(0, columns) for _ in range(self._inputs)]
        children = self._products(columns, d)
        height = 1 + max(node[0] for product in children for node in product)
        return [self._new_node(height, self._new_edges(children)) for _ in range(self._sums)]

    def indicators(self, row):
        """For a row of codes, in which None is an unknown cell."""
        cells = zip(row, self.sizes, strict=True)
        return [int(code == value) for code, size in cells for value in range(size)]

    def evaluate(self, log_probabilities, log_weights, row):
        def value(height, index):
            if height == 0:
                pairs = zip(log_probabilities[index], self.indicators(row), strict=True)
                return sum(a * b for a, b in pairs)
            terms = [
                log_weights[edge] + sum(value(*node) for node in product)
                for edge, product in self.nodes[height][index]
            ]
            return math.log(sum(map(math.exp, terms)))

        return value(max(self.nodes), 0)

    # Queries

    def most_rows(self, kind):
        t, values = self.t, sum(self.sizes)

        def most(e):
            return max(1, min(4096, e // (self.widest * (t + 1)), 3600000 // (16 * values)))

        small = 8000000 // ((self.components + 32) * ((self.sums_ring + 1) // 8 + 256) * t**2)
        draws = 262144 // (2 * (values + len(self.sizes)) * (t + 1))
        return {
            "UNSPECIFIED": most(262144),
            "BATCH": most(393216),
            "VERIFIED": most(393216),
            "SMALL": min(most(262144), small),
            "SAMPLE": max(1, min(most(262144), draws)) if self.flat else 0,
            "BUDGET": 2**32 - 1,
        }[kind]

    def read_answer(self, kind, rows, shares):
        """Log-densities, or rows of codes. `shares` has bytes by holder, in the quorum's order."""
        if kind == "SMALL":
            size = (self.answers_ring + 1) // 8
            by_point = {p: split(data, rows, size) for p, data in enumerate(shares.values(), 1)}
            sums = reconstruct(by_point, self.t, 2**self.answers_ring - 1)
            shift = (self.fraction + self.scale) * math.log(2)
            return self._possible([math.log(max(n, 1)) - shift for n in sums])
        holders = list(self.manifest.sharing.holders)
        count = rows * len(self.sizes) if kind == "SAMPLE" else rows
        by_point = {holders.index(name) + 1: decode(data, count) for name, data in shares.items()}
        integers = [signed_integer(x) for x in reconstruct(by_point, self.t)]
        if kind != "SAMPLE":
            return self._possible([x / 2**32 for x in integers])
        require(all(0 <= x < self.sizes[i // rows] for i, x in enumerate(integers)), "impossible")
        return [integers[row::rows] for row in range(rows)]

    def _possible(self, logs):
        require(all(self.lowest <= x <= 0.0005 for x in logs), "impossible")
        return [min(x, 0.0) for x in logs]


class Client:
    def __init__(self, roster, key_pem, certificate_pem):
        self._roster, self._key = roster, serialization.load_pem_private_key(key_pem, None)
        self._certificate = x509.load_pem_x509_certificate(certificate_pem)
        member = next(m for m in roster["members"] if "gateway" in m.get("services", {}))
        endpoint = member["services"]["gateway"]
        name = endpoint.get("server_name") or "gateway.fedspn.internal"
        self.channel = grpc.secure_channel(
            endpoint["address"],
            grpc.ssl_channel_credentials(member["root"].encode(), key_pem, certificate_pem),
            [("grpc.ssl_target_name_override", name), ("grpc.enable_http_proxy", 0)],
        )
        self._gateway = gateway_pb2_grpc.GatewayServiceStub(self.channel)

    def describe(self, name):
        """The model's latest version, and its offers by holder."""
        request = gateway_pb2.DescribeModelRequest(model=model_pb2.ModelVersion(name=name))
        response = self._gateway.DescribeModel(request, timeout=120)
        manifest, sharing, offers = response.manifest, response.manifest.sharing, {}
        require(manifest.name == name, "another model")
        require(sharing.threshold >= self._roster["threshold"], "a lower threshold")
        unchecked = [query_pb2.Offer.FromString(signed.payload) for signed in response.offers]
        revocations = [der for offer in unchecked for der in offer.revocations]
        for signed in response.offers:
            try:
                holder, offer = verify(
                    signed, query_pb2.Offer, ["party"], self._roster, revocations
                )
            except ValueError:
                continue
            if holder in sharing.holders and offer.manifest_digest == digest(manifest):
                offers[holder] = offer
        require(len(offers) > 2 * sharing.threshold, "too few offers")
        return Model(manifest), offers

    def ask(self, model, offers, quorum, kind, rows, draws=0):
        """A sample has one of `rows`, and a number of `draws`."""
        holders, count = list(model.manifest.sharing.holders), draws or len(rows)
        secret = [bit for row in rows for bit in model.indicators(row)]
        keys = [secrets.token_bytes(32) for _ in range(model.t)]
        salts, messages = {name: secrets.token_bytes(32) for name in holders}, {}
        for index, elements in enumerate(share(secret, keys, len(holders))):
            form = {"key": keys[index]} if index < model.t else {"elements": encode(elements)}
            message = query_pb2.QueryShares(salt=salts[holders[index]], **form)
            messages[holders[index]] = message.SerializeToString()
        answer_key = x25519.X25519PrivateKey.generate()
        header = query_pb2.QueryHeader(
            request_id=secrets.token_hex(16),
            created_at=int(time.time()),
            model=model.manifest.name,
            manifest_digest=digest(model.manifest),
            kind=f"QUERY_KIND_{kind}",
            rows=count,
            quorum=quorum,
            share_digests=[sha256(messages[name]) for name in holders],
            answer_key=answer_key.public_key().public_bytes_raw(),
        )
        signed, requests = sign(header, self._key, self._certificate), []
        for name in quorum:
            key = x25519.X25519PublicKey.from_public_bytes(offers[name].sealing_key)
            sealed = HPKE.encrypt(messages[name], key, info=query_context(signed.payload, name))
            query = query_pb2.SealedQuery(header=signed, party=name, shares=sealed)
            requests.append(gateway_pb2.QueryRequest(query=query))
        response = self._gateway.Query(iter(requests), timeout=120)
        answers, shares = {answer.party: answer.shares for answer in response.answers}, {}
        for name in quorum:
            context = answer_context(signed.payload, salts[name], name)
            shares[name] = unseal(answers[name], answer_key, context)
        return model.read_answer(kind, count, shares)
