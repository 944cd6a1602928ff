"""What an approver is shown of a job. It is from the signed request and the site's own state."""

import hashlib
import json
import sqlite3
import time
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cached_property, lru_cache
from itertools import takewhile
from typing import Any

from fedspn.base.errors import FedSpnError
from fedspn.base.wire.manifests import schema_from
from fedspn.v1.job_pb2 import JobRequest, JobSpec
from fedspn.v1.model_pb2 import Manifest
from services.jobs.kinds import kind_of
from services.jobs.openings import Protection, protections
from services.party.approved_terms import ApprovedTerms
from services.party.datasets import Dataset
from services.party.state import privacy_ledger
from services.party.state.data_provenance import use_of
from services.party.state.database import JobEntry
from services.steward import studies, wording
from services.steward.cohorts import CohortView, recorded_view, review_open_job, with_job_columns
from services.steward.models import registered
from services.steward.party_handle import PartyHandle
from services.steward.refreshes import describe_refreshes
from services.steward.releases import Release, subtraction_warnings

Facts = dict[str, Any]
_COORDINATOR_SECONDS = 5
_STOPPED = ("failed", "cancelled", "rejected", "expired")


@lru_cache(maxsize=20_000)
def _kind_facts(request: bytes) -> tuple[bool, bool]:
    """Whether a job has noise, and whether it opens anything of patients."""
    kind = kind_of(JobRequest.FromString(request))
    return kind.is_differentially_private, bool(protections(kind.openings))


class Approvals:
    def __init__(self, handle: PartyHandle) -> None:
        self._handle, self._config, self._database = handle, handle.config, handle.state.database
        self._terms_now: dict[tuple[str, bool, tuple[str, ...]], ApprovedTerms] = {}

    @cached_property
    def entries(self) -> list[JobEntry]:
        """Every job that may open anything, the oldest first. A study's steps stand for it."""
        return studies.with_steps_to_come(self._handle.state.jobs())

    @cached_property
    def _jobs_that_read(self) -> set[str]:
        return {row["job"] for row in self._database.rows("SELECT job FROM uses")}

    @cached_property
    def _published(self) -> set[str]:
        """Format 1 kept no record of which jobs read a table, but did of what they published."""
        query = "SELECT json_extract(entry, '$.model') FROM audit WHERE "
        query += "json_valid(entry) AND json_extract(entry, '$.action') = 'publish'"
        return {row[0].partition("@")[0] for row in self._database.rows(query)}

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
        use = use_of(self._database, request.job_id)
        return str(use.dataset if use else named or request.dataset or only)

    def terms_now(self, entry: JobEntry) -> ApprovedTerms:
        """What an approval would be bound to at this moment. It reads the table."""
        kind = kind_of(entry.request)
        name, noisy, where = self._dataset(entry), kind.reads_row_by_row, kind.conditions
        if (name, noisy, where) not in self._terms_now:
            settings = self._config.datasets.get(name)
            dataset = Dataset.from_config(settings) if settings else None
            terms = ApprovedTerms.now(
                self._config.policy, dataset, noisy=noisy, count=True, where=where
            )
            self._terms_now[name, noisy, where] = terms
        return self._terms_now[name, noisy, where]

    def _data(self, entry: JobEntry) -> Facts | None:
        """What the job has read; else what was approved; else what it would read today."""
        if use := use_of(self._database, entry.request.job_id):
            return dict(json.loads(use.used))
        if entry.approved_terms and entry.state != "pending":
            return ApprovedTerms.from_json(entry.approved_terms).data
        if entry.state not in ("pending", "approved"):
            return None
        try:
            return self.terms_now(entry).data
        except FedSpnError:
            return {"source": self._dataset(entry), "rows": None, "columns": [], "withheld": []}

    def _has_read(self, entry: JobEntry) -> bool:
        request = entry.request
        if not kind_of(request).reads_data:
            return False
        if not entry.spec and entry.state == "over" and request.model in self._published:
            return True
        return request.job_id in self._jobs_that_read

    def _before(self, entry: JobEntry) -> list[JobEntry]:
        return list(takewhile(lambda e: e.request.job_id != entry.request.job_id, self.entries))

    def _is_open(self, entry: JobEntry) -> bool:
        return self.state(entry) in ("pending", "approved")

    def _release(self, entry: JobEntry) -> Release:
        request, sites = entry.request, frozenset((entry.spec or JobSpec()).cast.sites)
        kind, (noisy, _) = kind_of(request), _kind_facts(request.SerializeToString())
        model = request.model if kind.makes_new_model else ""
        stopped = self.state(entry) if self.state(entry) in _STOPPED else ""
        waiting, where = self._is_open(entry), tuple(request.options.where)
        return Release(request.job_id, model, noisy, sites, waiting, kind.product, stopped, where)

    def _may_have_released(self, entry: JobEntry) -> bool:
        """A job that was stopped after it read a table may have opened something by then."""
        if not kind_of(entry.request).reads_data:
            return False
        if self.state(entry) in _STOPPED and not entry.stored:
            return self._has_read(entry) and _kind_facts(entry.request.SerializeToString())[1]
        finished = entry.stored or entry.outcome == "succeeded"
        return finished or self._is_open(entry) or self._has_read(entry)

    @cached_property
    def _releases(self) -> dict[str, Release]:
        """By job, the oldest first."""
        releasing = filter(self._may_have_released, self.entries)
        return {entry.request.job_id: self._release(entry) for entry in releasing}

    @cached_property
    def _registered(self) -> list[Manifest] | None:
        return registered(self._handle, _COORDINATOR_SECONDS)

    @cached_property
    def _known_models(self) -> dict[str, Release]:
        """By job. The shares and the coordinator know of models that a lost ledger does not."""
        held = [holding.manifest for holding in self._handle.shares.inventory().holdings]
        manifests = [*held, *(self._registered or [])]
        manifests.sort(key=lambda manifest: manifest.created_at)
        return {manifest.job_id: Release.of_model(manifest) for manifest in manifests}

    def _alike_in_study(self, entry: JobEntry) -> list[str]:
        """Its study's steps with the same sites and kind of noise. The study warns of those."""
        if not (study_id := entry.request.step_of.study_id):
            return []
        steps = (other for other in self.entries if other.request.step_of.study_id == study_id)
        own, releases = self._release(entry), map(self._release, steps)
        return [r.job for r in releases if (r.noisy, r.sites) == (own.noisy, own.sites)]

    def _warnings(self, entry: JobEntry) -> list[str]:
        """An open job is compared with all others, and one that is over with those before it."""
        if not (kind := kind_of(entry.request)).reads_data:
            return []
        if self._is_open(entry):
            known = self._releases | self._known_models
        else:
            earlier = (other.request.job_id for other in self._before(entry))
            known = {job: self._releases[job] for job in earlier if job in self._releases}
        alike = {entry.request.job_id, *self._alike_in_study(entry)}
        others = [release for job, release in known.items() if job not in alike]
        warnings = list(subtraction_warnings(self._release(entry), others, self._handle.name))
        if Protection.NONE in protections(kind.openings):
            warnings.append(wording.EXACT)
        if self._is_open(entry) and self._registered is None:
            warnings.append(wording.COORDINATOR_UNSEEN)
        return warnings

    def _cohort(self, entry: JobEntry, data: Facts | None) -> tuple[CohortView | None, list[str]]:
        """The job's cohort, and its warnings. Only for an open job is the table read."""
        options, settings = entry.request.options, self._config.datasets.get(self._dataset(entry))
        if entry.spec is None:
            return None, []
        if settings and self._is_open(entry):
            earlier = {
                other.where: other.name
                for job, other in (self._releases | self._known_models).items()
                if job != entry.request.job_id
                and other.where
                and other.uses(self._handle.name)
                and not other.noisy
            }
            with suppress(FedSpnError):  # a schema that cannot be read
                dataset = Dataset.from_config(settings)
                return review_open_job(dataset, self._config.policy, entry.spec, options, earlier)
        return recorded_view(entry.spec, options, data), []

    def _cost(self, entry: JobEntry) -> dict[str, float | None] | None:
        options = kind_of(entry.request).options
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
            "data": with_job_columns(self._data(entry), spec),
            "schema": schema
            and hashlib.sha256(schema_from(schema).to_json().encode()).hexdigest()[:12],
            "sites": list(cast.sites if kind.reads_data else source.trained_by),
            "holders": list(cast.holders),
            "threshold": cast.threshold or None,
            "queriers": queriers,
            "members": members,
        }

    def _earlier_terms(self, entry: JobEntry, terms: Facts) -> Facts | None:
        """Those of the last approved job of that kind and name. None if there was none."""
        request = entry.request
        if not kind_of(request).reads_data and entry.spec:
            source = entry.spec.source
            held = {"holders": list(source.sharing.holders), "threshold": source.sharing.threshold}
            asked = {"queriers": list(source.queriers) or ["*"], "members": list(source.members)}
            return terms | held | asked
        for other in reversed(self._before(entry)):
            approved = other.state == "approved" or other.stored or self._has_read(other)
            approved |= other.state == "over" and bool(other.decided_by)
            if (
                approved
                and other.request.model == request.model
                and kind_of(other.request).name == kind_of(request).name
            ):
                return self._terms(other)
        return None

    def _changed_since_approval(self, entry: JobEntry) -> list[str]:
        """For an approved job that has yet to read its table."""
        if entry.request.HasField("step_of"):  # the approval is its study's
            return []
        if self.state(entry) != "approved" or not entry.approved_terms or self._has_read(entry):
            return []
        return self.terms_now(entry).changes_since(ApprovedTerms.from_json(entry.approved_terms))

    def note_shown(self, entry: JobEntry) -> str:
        """Records what a waiting job was shown with, and returns the digest of that."""
        terms = self.terms_now(entry)
        with suppress(sqlite3.Error):  # a full disk must not hide the job
            self._handle.state.note_shown(entry.request.job_id, terms)
        return terms.digest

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
            "study": request.step_of.study_id or None,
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

    def _describe_study(self, study: JobEntry) -> Facts:
        steps = []
        for planned in studies.planned_steps(study):
            begun = self._handle.state.job(planned.request.job_id)
            step = self.describe(begun or planned)
            steps.append(step if begun or self._is_open(study) else step | {"state": "not run"})
        described = studies.describe_study(self.brief(study) | self._terms(study), steps)
        if changes := self._changed_since_approval(study):
            described["warnings"].append(wording.WILL_LAPSE.format("; ".join(changes)))
        return described

    def describe(self, entry: JobEntry) -> Facts:
        if entry.request.HasField("study"):
            return self._describe_study(entry)
        if entry.request.versions:
            return describe_refreshes(entry, self.brief(entry) | self._terms(entry), self.describe)
        request, source = entry.request, (entry.spec or JobSpec()).source
        kind, terms = kind_of(request), self._terms(entry)
        noisy = source.privacy.exportable if kind.takes_model else kind.is_differentially_private
        of_patients = [o for o in kind.openings if o.protection is not Protection.NO_DATA]
        checks = [o.value for o in kind.openings if o.protection is Protection.NO_DATA]
        earlier, warnings = self._earlier_terms(entry, terms), self._warnings(entry)
        rows = [((each or {}).get("data") or {}).get("rows") for each in (earlier, terms)]
        if note := wording.fewer_rows(rows[0], rows[1], "the last job that was approved"):
            warnings.append(note)
        if changes := self._changed_since_approval(entry):
            warnings.append(wording.WILL_LAPSE.format("; ".join(changes)))
        cohort, cohort_warnings = self._cohort(entry, terms["data"])
        warnings = [*cohort_warnings, *warnings]
        job = self.brief(entry) | terms
        job |= {
            "cohort": asdict(cohort) if cohort else None,
            "opens": [opening.sentence for opening in of_patients],
            "checks": checks,
            "exportable": kind.writes_model and noisy and self._config.policy.privacy.export,
            "privacy": self._cost(entry),
            "warnings": warnings,
            "changes": None if earlier is None else wording.differences(earlier, terms),
        }
        return job | {"summary": wording.summary(job, self._handle.name)}
