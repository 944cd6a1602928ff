"""What an approver is shown of a refresh of many versions: each set of terms, once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from fedspn.base.wire.refreshes import single_refresh, versions_text
from services.party.state.database import JobEntry

Facts = dict[str, Any]
_SAID_ONCE = ("What", "Who asks", "Purpose")
_ONE_APPROVAL = (
    "This one decision covers versions {}, on the terms below, and no others. They are done one "
    "at a time. Rejecting the job later stops those that remain."
)


def _lines(whole: Facts, groups: Sequence[Facts]) -> Iterator[tuple[str, str]]:
    yield "What", f"{whole['title']}."
    yield "Who asks", whole["requester"]
    yield "Purpose", whole["purpose"] or "None was given."
    planned = versions_text(version for group in groups for version in group["versions"])
    yield "One approval", _ONE_APPROVAL.format(planned)
    for group in groups:
        for label, text in group["summary"].items():
            if label in _SAID_ONCE:
                continue
            is_shared = all(other["summary"].get(label) == text for other in groups)
            yield (
                label if is_shared else f"Versions {versions_text(group['versions'])}: {label}",
                text,
            )


def describe_refreshes(
    entry: JobEntry, whole: Facts, describe: Callable[[JobEntry], Facts]
) -> Facts:
    """`whole` has the job's own state and terms. `describe` is for the refresh of one version."""
    groups = [
        describe(replace(entry, request=single_refresh(entry.request, plan.version), spec=plan))
        | {"versions": list(plan.versions)}
        for plan in (entry.spec.refreshes if entry.spec else ())
    ]
    lists = ("sites", "queriers", "members", "opens", "checks", "warnings", "changes")
    merged = {key: list(dict.fromkeys(x for group in groups for x in group[key])) for key in lists}
    return (
        whole
        | merged
        | {
            "exportable": any(group["exportable"] for group in groups),
            "privacy": None,
            "cohort": None,
            "summary": dict(_lines(whole, groups)),
        }
    )
