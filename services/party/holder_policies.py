"""Every holder's `queriers` and `export` policy, which all the holders of a model enforce.

A query needs only 2t + 1 holders and an export t + 1, so a client could leave a strict holder out.
Each holder therefore signs its policy and hands it to the others, who keep it and pass it on.
"""

import asyncio
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from cryptography import x509

from fedspn.base.errors import FedSpnError, InputError, RefusedError, UnavailableError
from fedspn.base.trust.identity import Identity, listed
from fedspn.base.trust.signing import decode, sign, verify
from fedspn.v1 import record_pb2 as pb
from fedspn.v1.common_pb2 import Signed
from fedspn.v1.model_pb2 import Manifest
from services.common.database import Database
from services.common.rpc_client import ask_each
from services.common.runtime import Runtime
from services.party.config import Policy

_CALL_SECONDS = 3
_PERIOD_SECONDS, _RETRY_SECONDS = 30, 5
_LARGEST_SERIAL = 2**63 - 1


@dataclass(frozen=True)
class _Known:
    signed: Signed
    policy: pb.HolderPolicy


class HolderPolicies:
    """Threads may share it."""

    def __init__(self, own: Policy, runtime: Runtime, database: Database) -> None:
        self._own, self._runtime, self._database = own, runtime, database
        self._trust, self._me = runtime.trust, runtime.trust.me.member
        self._lock = threading.Lock()
        self._known: dict[str, _Known] = {}
        for holder, blob in database.rows("SELECT holder, signed FROM holder_policies"):
            signed = decode(Signed, blob)
            self._known[holder] = _Known(signed, decode(pb.HolderPolicy, signed.payload))
        self._sign_own(above=0)
        self._serials_at: dict[str, Mapping[str, int]] = {}
        """By holder: the serials that it last said it knew."""
        self._all_answered = False
        self._first_exchange = threading.Event()

    def require_querier(self, client: Identity, manifest: Manifest) -> None:
        """Raises RefusedError if another holder of the model bars the client. It blocks."""
        self._first_exchange.wait(2 * _CALL_SECONDS)  # what is on disk may be from a backup
        for holder, policy in self._of_others(manifest):
            if policy is not None and not listed(client, policy.queriers):
                raise RefusedError(
                    f"site {holder} holds the model too, and its policy does not let {client} query"
                )

    def require_export(self, manifest: Manifest, failures: Mapping[str, FedSpnError]) -> None:
        """Raises RefusedError if another holder of the model forbids exports.

        `failures` is from an exchange just made. If a holder is away and its policy has never
        been heard, it raises UnavailableError.
        """
        policies = dict(self._of_others(manifest))
        for holder, policy in policies.items():
            if policy is not None and not policy.export:
                raise RefusedError(
                    f"site {holder} holds the model too, and its policy forbids exports"
                )
        for holder, policy in policies.items():
            if policy is None and isinstance(failures.get(holder), UnavailableError):
                raise UnavailableError(
                    f"site {self._me} cannot ask site {holder} whether it allows exports",
                    party=holder,
                )

    def _of_others(self, manifest: Manifest) -> Iterator[tuple[str, pb.HolderPolicy | None]]:
        on_roster = self._trust.roster.holders
        for holder in manifest.sharing.holders:
            if holder != self._me and holder in on_roster:
                known = self._known.get(holder)
                yield holder, known.policy if known else None

    def _sign_own(self, above: int) -> None:
        policy = pb.HolderPolicy(
            serial=min(max(time.time_ns(), above + 1), _LARGEST_SERIAL),
            queriers=self._own.queriers,
            export=self._own.privacy.export,
        )
        self._known[self._me] = _Known(sign(self._trust.credential.current(), policy), policy)

    def _verify_signer(self, der: bytes) -> tuple[Identity, x509.Certificate]:
        """A ban outlives the certificate that signed it, but a revoked key sets no policy."""
        return self._trust.notices.revoked.verify_ignoring_expiry(self._trust.roster, der)

    def _serial(self, holder: str) -> int:
        """0 if no policy is known, or if its signer is no longer trusted: any other replaces it."""
        if known := self._known.get(holder):
            with suppress(RefusedError):
                self._verify_signer(known.signed.certificate)
                return known.policy.serial
        return 0

    def _serials(self) -> dict[str, int]:
        """Of the policies that can be passed on. After a renewal, this holder's is signed anew."""
        with self._lock:
            own = self._known[self._me]
            if own.signed.certificate != self._trust.credential.current().der:
                self._sign_own(above=own.policy.serial)
            return {name: self._serial(name) for name in self._trust.roster.holders}

    def _newer_than(self, serials: Mapping[str, int]) -> list[Signed]:
        newer = (name for name, serial in self._serials().items() if serial > serials.get(name, 0))
        return [self._known[name].signed for name in newer]

    def _take(self, policies: Iterable[Signed]) -> None:
        """Those that cannot be verified are dropped: the sender's roster may differ. It blocks."""
        for signed in policies:
            try:
                author, policy = verify(self._verify_signer, signed, pb.HolderPolicy, ["party"])
            except (InputError, RefusedError):
                continue
            holder = author.member
            with self._lock:
                if holder not in self._trust.roster.holders or policy.serial <= self._serial(
                    holder
                ):
                    continue
                if holder == self._me:  # from an earlier run, whose clock was ahead
                    self._sign_own(above=policy.serial)
                    continue
                self._known[holder] = _Known(signed, policy)
                # On a full disk it is still enforced, and the next start asks for it again.
                with suppress(sqlite3.Error), self._database.transaction() as db:
                    row = (holder, signed.SerializeToString())
                    db.execute("INSERT OR REPLACE INTO holder_policies VALUES (?, ?)", row)

    def answer(self, request: pb.ExchangePoliciesRequest) -> pb.ExchangePoliciesResponse:
        """It blocks."""
        self._take(request.policies)
        return pb.ExchangePoliciesResponse(
            serials=self._serials(), policies=self._newer_than(request.serials)
        )

    async def _exchange_with(self, holder: str, *, starting: bool) -> None:
        """A second call is needed only if the answer shows that the holder lacks something."""
        remote = self._runtime.remotes.party(holder)
        for _ in range(2):
            request = pb.ExchangePoliciesRequest(
                serials=self._serials(),
                policies=self._newer_than(self._serials_at.get(holder, {})),
                starting=starting,
            )
            response = await remote.call(request, pb.ExchangePoliciesResponse, _CALL_SECONDS)
            await asyncio.to_thread(self._take, response.policies)
            self._serials_at[holder] = dict(response.serials)
            if not self._newer_than(response.serials):
                return

    async def exchange(self, *, starting: bool = False) -> dict[str, FedSpnError]:
        """Compares policies with every other holder. Returns the failures, by holder."""
        holders = self._trust.roster.holders
        others = [name for name in holders if name != self._me] if self._me in holders else []
        try:
            _, failures = await ask_each(others, partial(self._exchange_with, starting=starting))
        finally:
            self._first_exchange.set()
        self._all_answered = not any(isinstance(e, UnavailableError) for e in failures.values())
        return failures

    async def run(self) -> None:
        """Catches up with holders that were cut off when a policy changed."""
        while True:
            await asyncio.sleep(_PERIOD_SECONDS if self._all_answered else _RETRY_SECONDS)
            await self.exchange()
