"""The client's half of a private query, as functions from messages to messages."""

import hashlib
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from fedspn.base.errors import FedSpnError, RefusedError
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.revocation import Revoked
from fedspn.base.trust.roster import Roster
from fedspn.base.trust.sealing import SALT_BYTES, OpeningKey, answer_context, query_context, seal
from fedspn.base.trust.signing import decode, sign, verify
from fedspn.base.wire.bulk import bytes_field
from fedspn.base.wire.manifests import circuit_of, digest, new_id, points_of, reference_text
from fedspn.base.wire.query_kinds import (
    BLOCKS,
    LEGACY,
    SMALL,
    WHOLE,
    QueryKind,
    QueryPart,
    queried_circuit,
)
from fedspn.v1.gateway_pb2 import DescribeModelResponse, QueryRequest
from fedspn.v1.model_pb2 import Manifest, ModelVersion, Sharing
from fedspn.v1.query_pb2 import Offer, QueryHeader, QueryShares, SealedAnswer, SealedQuery
from smpc.algebra import field, shamir, short_shares
from smpc.algebra.field import Elements
from smpc.algebra.shamir import Array
from smpc.errors import MalformedError
from smpc.limits import FRACTION_BITS
from smpc.randomness import fresh_key
from spn.encoding import Codes, Floats, one_hot
from spn.model.inference import ROUNDING_ERROR
from spn.secure.model.batching import wide_format

T = TypeVar("T")


@dataclass(frozen=True)
class Description:
    """A model whose manifest and keys have been checked against the roster."""

    manifest: Manifest
    sealing_keys: dict[str, bytes]
    """Of the holders that can answer, in the order of the sharing."""
    kinds: dict[str, Sequence[QueryKind]]
    withdrawal: str = ""
    """Why a later version is gone, if one is. Only the gateway vouches for it."""
    compact: frozenset[str] = frozenset()
    """The holders that take short shares, and give compact answers."""

    @property
    def takes_short_shares(self) -> bool:
        """Every holder must, as a retry sends the same shares to another quorum."""
        holders = self.manifest.sharing.holders
        return len(holders) <= short_shares.MOST_HOLDERS and self.compact.issuperset(holders)

    def holders_for(self, kind: QueryKind) -> list[str]:
        """Return the holders that can answer this kind of query, or none if they make no quorum."""
        able = [name for name in self.sealing_keys if kind in (LEGACY, *self.kinds[name])]
        return able if len(able) >= self.quorum_size else []

    @property
    def quorum_size(self) -> int:
        return 2 * self.manifest.sharing.threshold + 1

    @classmethod
    def checked(
        cls,
        response: DescribeModelResponse,
        wanted: ModelVersion,
        roster: Roster,
        revoked: Revoked | None = None,
    ) -> "Description":
        """Build a description from the gateway's response, trusting only what the parties
        signed.
        """
        manifest, sharing = response.manifest, response.manifest.sharing
        if manifest.name != wanted.name or wanted.version not in (0, manifest.version):
            raise RefusedError("the gateway described another model than the one asked for")
        if sharing.threshold < roster.threshold:
            raise RefusedError(
                f"{reference_text(manifest)} is shared with threshold {sharing.threshold}, but the "
                f"roster promises {roster.threshold}; have it refreshed, or update the roster"
            )
        offers: dict[str, Offer] = {}
        failure, revoked = "its offer is for another model", revoked or Revoked()
        for signed in response.offers:
            for der in decode(Offer, signed.payload).revocations:
                with suppress(ValueError):  # from a member whose root has been replaced
                    revoked.add(der, roster)
        for signed in response.offers:
            try:
                author, offer = verify(partial(revoked.verify, roster), signed, Offer, ["party"])
            except RefusedError as error:
                failure = str(error)
                continue
            if offer.manifest_digest == digest(manifest):
                offers[author.member] = offer
        offers = {name: offers[name] for name in sharing.holders if name in offers}
        description = cls(
            manifest,
            {name: offer.sealing_key for name, offer in offers.items()},
            {name: offer.kinds for name, offer in offers.items()},
            response.withdrawal,
            frozenset(name for name, offer in offers.items() if offer.compact),
        )
        if len(description.sealing_keys) < description.quorum_size:
            raise RefusedError(f"the gateway did not bring enough valid keys of parties: {failure}")
        return description


def _serialized(salt: bytes, share: bytes | Array, *, short: bool) -> bytes:
    if isinstance(share, bytes):
        keyed = QueryShares(words_key=share) if short else QueryShares(key=share)
        keyed.salt = salt
        return keyed.SerializeToString()
    number = QueryShares.WORDS_FIELD_NUMBER if short else QueryShares.ELEMENTS_FIELD_NUMBER
    data = bytes_field(number, share.reshape(-1).view(np.uint8).data)
    return b"".join([QueryShares(salt=salt).SerializeToString(), *data])


class SharedRows:
    """A batch, shared among all holders once, so that a retry can prove it is the same batch.

    `deal` gives the same shares each time, so they need not be kept while the answer is awaited.
    """

    def __init__(
        self,
        rows: int,
        deal: Callable[[], dict[int, bytes | Array]],
        sharing: Sharing,
        *,
        short: bool = False,
    ) -> None:
        self._short = short
        self.rows, self.points, self.threshold = rows, points_of(sharing), sharing.threshold
        self.salts = {name: secrets.token_bytes(SALT_BYTES) for name in self.points}
        self._deal, self._messages = deal, dict[str, bytes]()
        self.digests = [hashlib.sha256(message).digest() for message in self.messages.values()]

    @classmethod
    def of_codes(
        cls, codes: Codes, sizes: Sequence[int], sharing: Sharing, *, short: bool = False
    ) -> "SharedRows":
        points = list(points_of(sharing).values())
        keys = [fresh_key() for _ in range(sharing.threshold)]

        def deal() -> dict[int, bytes | Array]:
            bits = one_hot(codes, sizes, np.bool_)
            if short:
                return short_shares.share(bits, len(points), keys)
            return shamir.share_compactly(field.from_integers(bits), points, keys)

        return cls(len(codes), deal, sharing, short=short)

    @property
    def messages(self) -> dict[str, bytes]:
        if not (messages := self._messages):
            shares = self._deal()
            messages = self._messages = {
                name: _serialized(self.salts[name], shares.pop(point), short=self._short)
                for name, point in self.points.items()
            }
        return messages

    def forget(self) -> None:
        self._messages = {}

    def fits(self, model: Description) -> bool:
        """Whether these shares suit the holders that can answer now."""
        sharing = model.manifest.sharing
        if self._short and not model.compact.issuperset(model.sealing_keys):
            return False
        return (self.points, self.threshold) == (points_of(sharing), sharing.threshold)


class Attempt:
    """One signed try at a batch, on one quorum. `rows` is for kinds that share fewer."""

    def __init__(
        self,
        batch: SharedRows,
        model: Description,
        quorum: Sequence[str],
        credential: Credential,
        kind: QueryKind = LEGACY,
        rows: int = 0,
        part: QueryPart = WHOLE,
    ) -> None:
        self._batch, self.quorum, self._key = batch, quorum, OpeningKey()
        self._manifest, self._kind, self._rows = model.manifest, kind, rows or batch.rows
        self._part, self._compact = part, kind != LEGACY and model.compact.issuperset(quorum)
        header = QueryHeader(
            request_id=new_id(),
            created_at=int(time.time()),
            model=model.manifest.name,
            manifest_digest=digest(model.manifest),
            kind=kind,
            compact=self._compact,
            part=part,
            rows=self._rows,
            quorum=quorum,
            share_digests=batch.digests,
            answer_key=self._key.public,
        )
        self._signed, self._sealing_keys = sign(credential, header), model.sealing_keys
        self._header = self._signed.payload

    def _request(self, party: str) -> bytes:
        context = query_context(self._header, party)
        sealed = seal(self._batch.messages[party], self._sealing_keys[party], context)
        rest = SealedQuery(header=self._signed, party=party).SerializeToString()
        query = rest, *bytes_field(SealedQuery.SHARES_FIELD_NUMBER, sealed)
        return b"".join(bytes_field(QueryRequest.QUERY_FIELD_NUMBER, *query))

    def requests(self, on_sent: Callable[[], None]) -> Iterator[bytes]:
        """Return one serialized request for each holder. `on_sent` is called after the last.

        All are built now, and each is freed once it has been taken.
        """
        waiting = deque(map(self._request, self.quorum))
        self._batch.forget()

        def taken() -> Iterator[bytes]:
            while waiting:
                yield waiting.popleft()
            on_sent()

        return taken()

    def query(self, party: str) -> SealedQuery:
        return QueryRequest.FromString(self._request(party)).query

    def _read(self, answers: Sequence[SealedAnswer], join: Callable[[list[bytes]], T]) -> T:
        """`join` reconstructs from t + 1 shares, and checks the t spare ones against them."""
        sealed, shares = {answer.party: answer.shares for answer in answers}, []
        for party in self.quorum:
            context = answer_context(self._header, party, self._batch.salts[party])
            if (opened := self._key.open(sealed.get(party, b""), context)) is None:
                raise FedSpnError(f"the answer of site {party} is missing or was altered")
            shares.append(opened)
        try:
            return join(shares)
        except MalformedError:
            raise self._damaged("the holders' shares of the answer disagree") from None

    def _damaged(self, what: str) -> FedSpnError:
        message = f"{what}, so none is given; the cause is at one of {', '.join(self.quorum)}"
        return FedSpnError(message, suspects=tuple(self.quorum))

    def _elements(self, shape: tuple[int, ...], shares: list[bytes]) -> Elements:
        points = (self._batch.points[party] for party in self.quorum)
        decoded = {p: field.decode(data, shape) for p, data in zip(points, shares, strict=True)}
        return shamir.reconstruct(decoded, self._batch.threshold)

    def log_densities(self, answers: Sequence[SealedAnswer]) -> Floats:
        """One for each row. For the part BLOCKS, they are rows by blocks."""
        circuit, blocks = queried_circuit(self._manifest, self._part)
        count = blocks * self._rows
        if self._kind == SMALL:
            form = wide_format(circuit, self._batch.threshold)
            logs = self._read(answers, partial(form.logarithms, count=count))
        else:
            fixed = self._read(answers, partial(self._elements, (count,)))
            logs = field.to_floats(fixed, FRACTION_BITS)
            if self._compact:
                logs = np.floor(logs) * np.log(2) + np.log1p(logs % 1)
        if (logs > ROUNDING_ERROR).any() or (logs < circuit.lowest_term).any():
            raise self._damaged("an answer is impossible")
        logs = np.minimum(logs, 0.0)  # only the rounding error is taken off
        return logs.reshape(blocks, -1).T if self._part == BLOCKS else logs

    def drawn_codes(self, answers: Sequence[SealedAnswer]) -> Codes:
        sizes = circuit_of(self._manifest).sizes
        cells = self._read(answers, partial(self._elements, (len(sizes), self._rows)))
        codes = field.to_floats(cells, 0).T
        if ((codes < 0) | (codes >= sizes)).any():
            raise self._damaged("a drawn row is not in the schema")
        return codes.astype(np.int16)
