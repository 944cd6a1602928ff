"""What an approver is shown of a job. It is from the signed request and the site's state."""

from datetime import UTC, datetime
from typing import Any

from fedspn.base.wire.manifests import options_from
from services.jobs.kinds import kind_of, steps_of
from services.party import spending
from services.party.config import PartyConfig
from services.party.ledger import JobEntry, Ledger


class Approvals:
    def __init__(self, config: PartyConfig, ledger: Ledger) -> None:
        self._config, self._database, self.entries = config, ledger.database, ledger.jobs()
        self._used = {
            row[0]: row[1] for row in self._database.rows("SELECT job, dataset FROM uses")
        }
        # Format 1 kept no record of which jobs read a table, but did of what they published.
        query = "SELECT json_extract(entry, '$.model') FROM audit WHERE "
        query += "json_extract(entry, '$.action') = 'publish'"
        self._published = {row[0].partition("@")[0] for row in self._database.rows(query)}

    def _dataset(self, entry: JobEntry) -> str:
        request, offered = entry.request, list(self._config.datasets)
        if not kind_of(request).reads_data:
            return ""
        only = offered[0] if len(offered) == 1 else ""
        return str(self._used.get(request.job_id) or request.dataset or only)

    def _has_read(self, entry: JobEntry) -> bool:
        request = entry.request
        legacy = entry.state == "over" and request.model in self._published
        return kind_of(request).reads_data and (request.job_id in self._used or legacy)

    def _warnings(self, entry: JobEntry) -> list[str]:
        request, offered = entry.request, self._config.datasets
        if not kind_of(request).reads_data:
            return []
        earlier = [
            other.request
            for other in self.entries[: self.entries.index(entry)]
            # A data set that is no longer offered may be this one under its old name.
            if self._has_read(other)
            and (
                self._dataset(other) == self._dataset(entry) or self._dataset(other) not in offered
            )
        ]
        if request.options.epsilon:
            names = sorted({r.model for r in earlier if r.model and not r.options.epsilon})
            text = "This job's epsilon does not cover {}, trained on this data set without noise."
        else:
            names = sorted({r.model for r in earlier if r.model and request.model})
            text = (
                "This job retrains, without noise, on a data set that an earlier model used ({}). "
                "Whoever may query both can work out the record of a patient added or removed."
            )
        return [text.format(", ".join(names))] if names else []

    def _cost(self, entry: JobEntry) -> dict[str, float | None] | None:
        options = options_from(entry.request.options)
        if options.epsilon is None:
            return None
        spent, left = spending.balance(self._database, self._config.policy.privacy)
        cost = {"epsilon": options.epsilon, "delta": options.privacy_delta}
        return {**cost, "epsilon_spent": spent, "epsilon_left": left}

    def describe(self, entry: JobEntry) -> dict[str, Any]:
        request = entry.request
        return {
            "id": request.job_id,
            "state": entry.state,
            "kind": kind_of(request).name,
            "model": request.model,
            "dataset": self._dataset(entry),
            "requester": entry.requester,
            "deadline": datetime.fromtimestamp(request.deadline, UTC).isoformat(),
            "options": options_from(request.options).model_dump(exclude_defaults=True),
            "opens": [step.opens for step in steps_of(request).values() if step.opens],
            "privacy": self._cost(entry),
            "warnings": self._warnings(entry),
        }
