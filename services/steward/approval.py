"""What an approver is shown of a job. It is from the signed request and the site's own state."""

import hashlib
import json
import time
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

from fedspn.base.errors import FedSpnError
from fedspn.base.wire.manifests import options_from, schema_from
from fedspn.v1.job_pb2 import JobSpec
from services.jobs.kinds import kind_of
from services.jobs.openings import Protection, protections
from services.party.datasets import Dataset
from services.party.state import privacy_ledger
from services.party.state.data_provenance import uses
from services.party.state.database import JobEntry
from services.steward import wording
from services.steward.models import registered
from services.steward.party_handle import PartyHandle
from services.steward.releases import Release, subtraction_warnings

Facts = dict[str, Any]
_COORDINATOR_SECONDS = 5


class Approvals:
    def __init__(self, handle: PartyHandle) -> None:
        self._handle, self._config, self._database = handle, handle.config, handle.state.database
        self.entries, self._used = handle.state.jobs(), uses(self._database)
        self._today: dict[str, Facts] = {}
        # Format 1 kept no record of which jobs read a table, but did of what they published.
        query = "SELECT json_extract(entry, '$.model') FROM audit WHERE "
        query += "json_extract(entry, '$.action') = 'publish'"
        legacy = self._database.rows(query) if any(not e.spec for e in self.entries) else []
        self._published = {row[0].partition("@")[0] for row in legacy}

    def _gives(self, entry: JobEntry) -> bool:
        everyone = not entry.spec or not entry.spec.HasField("cast")
        return kind_of(entry.request).reads_data and (
            everyone or self._handle.name in (entry.spec or JobSpec()).cast.sites
        )

    def _dataset(self, entry: JobEntry) -> str:
        request, offered = entry.request, list(self._config.datasets)
        if not self._gives(entry):
            return ""
        cast, only = (entry.spec or JobSpec()).cast, offered[0] if len(offered) == 1 else ""
        named = dict(zip(cast.sites, cast.datasets, strict=False)).get(self._handle.name)
        use = self._used.get(request.job_id)
        return str(use.dataset if use else named or request.dataset or only)

    def _data(self, entry: JobEntry) -> Facts | None:
        """What was read, or for a job that has yet to read, what would be today."""
        if use := self._used.get(entry.request.job_id):
            return dict(json.loads(use.used))
        name = self._dataset(entry)
        if entry.state not in ("pending", "approved") or name not in self._config.datasets:
            return None
        if name not in self._today:
            self._today[name] = {"source": name, "rows": None, "columns": [], "withheld": []}
            with suppress(FedSpnError):
                dataset = Dataset.from_config(self._config.datasets[name])
                self._today[name] = dataset.describe(None)
                self._today[name] = dataset.describe(len(dataset.read(0)))
        return self._today[name]

    def _has_read(self, entry: JobEntry) -> bool:
        request = entry.request
        legacy = not entry.spec and entry.state == "over" and request.model in self._published
        return kind_of(request).reads_data and (request.job_id in self._used or legacy)

    def _before(self, entry: JobEntry) -> list[JobEntry]:
        return self.entries[: self.entries.index(entry)]

    def _is_open(self, entry: JobEntry) -> bool:
        return self.state(entry) in ("pending", "approved")

    def _release(self, entry: JobEntry) -> Release:
        request, sites = entry.request, frozenset((entry.spec or JobSpec()).cast.sites)
        kind = kind_of(request)
        model, noisy = request.model if kind.makes_new_model else "", kind.is_differentially_private
        return Release(request.job_id, model, noisy, sites, self._is_open(entry), kind.product)

    @cached_property
    def _releases(self) -> dict[str, Release]:
        """By job, the oldest first. One that failed after it read a table may have opened sums."""
        return {
            entry.request.job_id: self._release(entry)
            for entry in self.entries
            if kind_of(entry.request).reads_data
            and (
                self._is_open(entry)
                or self._has_read(entry)
                or entry.stored
                or entry.outcome == "succeeded"
            )
        }

    @cached_property
    def _known_models(self) -> dict[str, Release]:
        """By job. The shares and the coordinator know of models that a lost ledger does not."""
        held = [holding.manifest for holding in self._handle.shares.inventory().holdings]
        manifests = [*held, *registered(self._handle, _COORDINATOR_SECONDS)]
        manifests.sort(key=lambda manifest: manifest.created_at)
        return {manifest.job_id: Release.of_model(manifest) for manifest in manifests}

    def _warnings(self, entry: JobEntry) -> list[str]:
        """An open job is compared with all others, and one that is over with those before it."""
        if not (kind := kind_of(entry.request)).reads_data:
            return []
        if self._is_open(entry):
            known = self._releases | self._known_models
        else:
            earlier = (other.request.job_id for other in self._before(entry))
            known = {job: self._releases[job] for job in earlier if job in self._releases}
        others = [release for job, release in known.items() if job != entry.request.job_id]
        warnings = list(subtraction_warnings(self._release(entry), others, self._handle.name))
        if Protection.NONE in protections(kind.openings):
            warnings.append(wording.EXACT)
        return warnings

    def _cost(self, entry: JobEntry) -> dict[str, float | None] | None:
        options = options_from(entry.request.options)
        if options.epsilon is None or not self._gives(entry):
            return None
        spent, left = privacy_ledger.balance(self._database, self._config.policy.privacy)
        cost = {"epsilon": options.epsilon, "delta": options.privacy_delta}
        return {**cost, "epsilon_spent": spent, "epsilon_left": left}

    def _terms(self, entry: JobEntry) -> Facts:
        """What an approval covers, and so what is compared between jobs."""
        request, spec, kind = entry.request, entry.spec or JobSpec(), kind_of(entry.request)
        cast, source = spec.cast, spec.source
        queriers, members = [], []
        if kind.sets_queriers:
            queriers, members = list(request.queriers) or ["*"], list(cast.members)
        elif kind.writes_model:
            queriers, members = list(source.queriers) or ["*"], list(source.members)
        schema = spec.schema_json or source.schema_json
        return {
            "requester": entry.requester,
            "purpose": request.purpose,
            "options": kind.shown_options(len(cast.sites)),
            "dataset": self._dataset(entry),
            "data": self._data(entry),
            "schema": schema
            and hashlib.sha256(schema_from(schema).to_json().encode()).hexdigest()[:12],
            "sites": list(cast.sites if kind.reads_data else source.trained_by),
            "holders": list(cast.holders),
            "threshold": cast.threshold or None,
            "queriers": queriers,
            "members": members,
        }

    def _changes(self, entry: JobEntry, terms: Facts) -> list[str] | None:
        """None if there is nothing to compare with."""
        request = entry.request
        if not kind_of(request).reads_data and entry.spec:
            source = entry.spec.source
            held = {"holders": list(source.sharing.holders), "threshold": source.sharing.threshold}
            asked = {"queriers": list(source.queriers) or ["*"], "members": list(source.members)}
            return wording.differences(terms | held | asked, terms)
        for other in reversed(self._before(entry)):
            approved = other.state == "approved" or other.stored or self._has_read(other)
            approved |= other.state == "over" and bool(other.decided_by)
            if (
                approved
                and other.request.model == request.model
                and kind_of(other.request).name == kind_of(request).name
            ):
                return wording.differences(self._terms(other), terms)
        return None

    def state(self, entry: JobEntry) -> str:
        if entry.state in ("pending", "approved") and entry.request.deadline < time.time():
            return "expired"
        return entry.outcome or entry.state

    def brief(self, entry: JobEntry) -> Facts:
        request = entry.request
        kind, version = kind_of(request), entry.spec.version if entry.spec else request.version
        return {
            "id": request.job_id,
            "state": self.state(entry),
            "kind": kind.name,
            "title": kind.title(version),
            "model": request.model,
            "version": version or None,
            "dataset": self._dataset(entry),
            "requester": entry.requester,
            "purpose": request.purpose,
            "created": datetime.fromtimestamp(request.created_at, UTC).isoformat(),
            "deadline": datetime.fromtimestamp(request.deadline, UTC).isoformat(),
            "reason": entry.reason,
            "decided_by": entry.decided_by,
        }

    def describe(self, entry: JobEntry) -> Facts:
        request, source = entry.request, (entry.spec or JobSpec()).source
        kind, terms = kind_of(request), self._terms(entry)
        noisy = source.privacy.exportable if kind.takes_model else kind.is_differentially_private
        of_patients = [o for o in kind.openings if o.protection is not Protection.NO_DATA]
        checks = [o.value for o in kind.openings if o.protection is Protection.NO_DATA]
        job = self.brief(entry) | terms
        job |= {
            "opens": [opening.sentence for opening in of_patients],
            "checks": checks,
            "exportable": kind.writes_model and noisy and self._config.policy.privacy.export,
            "privacy": self._cost(entry),
            "warnings": self._warnings(entry),
            "changes": self._changes(entry, terms),
        }
        return job | {"summary": wording.summary(job, self._handle.name)}
