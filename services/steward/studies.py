"""What an approver is shown of a study: all of its steps, each as it would be shown alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from fedspn.base.wire.studies import step_requests
from services.party.state.database import JobEntry

Facts = dict[str, Any]
_SAID_ONCE = ("What", "Who asks", "Study", "Purpose", "What differs")
_ONE_APPROVAL = (
    "This one decision covers the steps below, and no others. The site reads its table once, "
    "keeps that copy for all steps, and erases it when the study ends. Rejecting the study later "
    "stops the steps that remain."
)
SEVERAL_RESULTS = (
    "Several steps have no noise and use the same patients. Whoever sees their results can compare "
    "them, which can narrow down rounded and withheld counts. The answers of a model among them "
    "give withheld counts, often exactly."
)


def planned_steps(study: JobEntry) -> list[JobEntry]:
    """A study's steps, as entries in the study's own state. Any other job has none."""
    if study.spec is None:
        return []
    plans = zip(step_requests(study.request), study.spec.steps, strict=True)
    return [replace(study, request=request, spec=plan) for request, plan in plans]


def with_steps_to_come(entries: Sequence[JobEntry]) -> list[JobEntry]:
    """Each study is replaced by those of its steps that may still begin."""
    begun, jobs = {entry.request.job_id for entry in entries}, list[JobEntry]()
    for entry in entries:
        if not entry.request.HasField("study"):
            jobs.append(entry)
        elif entry.state in ("pending", "approved"):
            jobs += [step for step in planned_steps(entry) if step.request.job_id not in begun]
    return jobs


def total_cost(steps: Sequence[Facts]) -> Facts | None:
    """Of the steps that cost this site epsilon, if any do."""
    if not (costs := [step["privacy"] for step in steps if step["privacy"]]):
        return None
    totals = {key: round(sum(cost[key] for cost in costs), 15) for key in ("epsilon", "delta")}
    return {**costs[0], **totals}


def _steps_named(numbers: Sequence[str]) -> str:
    return f"steps {', '.join(numbers)}" if len(numbers) > 1 else f"step {numbers[0]}"


def _privacy(steps: Sequence[Facts]) -> str:
    sentences = []
    if cost := total_cost(steps):
        left = "no cap" if cost["epsilon_left"] is None else f"{cost['epsilon_left']:g} left"
        sentences.append(
            f"The steps cost epsilon {cost['epsilon']:g} in all, which an approval reserves. "
            f"This site has spent {cost['epsilon_spent']:g}, with {left}."
        )
    if bare := [str(n) for n, s in enumerate(steps, 1) if s["dataset"] and not s["privacy"]]:
        which = _steps_named(bare)
        sentences.append(
            f"No noise is added in {which}, so nothing bounds what the results reveal of one "
            "patient."
        )
    return " ".join(sentences) or "It costs this site no epsilon."


def _lines(study: Facts, steps: Sequence[Facts]) -> Iterator[tuple[str, str]]:
    yield "What", f"{study['title']}."
    yield "Who asks", study["requester"]
    yield "Purpose", study["purpose"] or "None was given."
    yield "One approval", _ONE_APPROVAL
    yield "Privacy", _privacy(steps)
    summaries = [step["summary"] for step in steps]
    shared = {
        label: text
        for label, text in summaries[0].items()
        if label not in _SAID_ONCE and all(each.get(label) == text for each in summaries)
    }
    for label, text in shared.items():
        if label != "Privacy":
            yield f"Every step: {label}", text
    for number, step in enumerate(steps, 1):
        state = "" if step["state"] in ("pending", "approved") else f" ({step['state']})"
        yield f"Step {number}", f"{step['title']}{state}."
        if step["purpose"] != study["purpose"]:
            yield f"Step {number}: Purpose", step["summary"]["Purpose"]
        for label, text in step["summary"].items():
            if label not in _SAID_ONCE and label not in shared:
                yield f"Step {number}: {label}", text


def _warnings(steps: Sequence[Facts]) -> list[str]:
    numbers: dict[str, list[str]] = {}
    for number, step in enumerate(steps, 1):
        for warning in step["warnings"]:
            numbers.setdefault(warning, []).append(str(number))
    warnings = [f"In {_steps_named(own)}: {warning}" for warning, own in numbers.items()]
    if sum(1 for step in steps if step["dataset"] and not step["privacy"]) > 1:
        warnings.append(SEVERAL_RESULTS)
    return warnings


def describe_study(study: Facts, steps: Sequence[Facts]) -> Facts:
    """`study` has the study's own state and terms, and `steps` each step's description."""
    return study | {
        "steps": list(steps),
        "opens": list(dict.fromkeys(each for step in steps for each in step["opens"])),
        "checks": list(dict.fromkeys(each for step in steps for each in step["checks"])),
        "exportable": any(step["exportable"] for step in steps),
        "privacy": total_cost(steps),
        "warnings": _warnings(steps),
        "changes": None,
        "cohort": None,
        "summary": dict(_lines(study, steps)),
    }
