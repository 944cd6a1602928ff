"""A job in the plain words that an approver reads, on the command line and in the browser."""

from collections.abc import Iterator, Sequence
from typing import Any

from services.steward.cohorts import CohortView

Facts = dict[str, Any]
NOT_COVERED = (
    "This job's epsilon does not cover {}, made without noise from data of this site that may "
    "hold the same patients."
)
_RETRAINS = (
    "This job retrains, without noise, on a data set that an earlier or waiting model also uses, "
    "or that may hold the same patients ({}). "
)
RETRAINS = _RETRAINS + (
    "Whoever may query both can subtract their answers, and work out the record of a patient added "
    "or removed."
)
RETRAINS_AFTER_NOISE = _RETRAINS + (
    "The epsilon spent on that does not cover this job, and no longer bounds what is known of them."
)
AFTER_NOISE = (
    "This job has no noise, and may use the same patients as {}. The epsilon spent on that does "
    "not cover this job, and no longer bounds what is known of them."
)
TWO_TABLES = (
    "This table has no noise, and may count the same patients as {}. Whoever sees both can "
    "subtract them, in spite of the rounding: a patient added or removed tips about one in five of "
    "the counts that they are in, and each shows one of their values. Tables by several columns "
    "can give the whole record."
)
TABLE_AND_MODEL = (
    "This job has no noise, and may use the same patients as {}. Whoever has both a table and a "
    "model's answers can work out withheld and rounded counts, often exactly, and the values of "
    "patients added or removed in between."
)
TWO_OF_A_KIND = {"model": RETRAINS, "table": TWO_TABLES}
TWO_RESULTS = (
    "This job has no noise, and may use the same patients as {}. Whoever sees both results can "
    "compare them, and may learn of patients who were added, removed or left out in between."
)
EXACT = (
    "This job opens exact results, with no rounding and no small counts withheld. A count may be "
    "of one patient, and two exact results that differ by one patient give that patient's record."
)
ALONE = "This is the only site in the job, so the result describes this site's patients alone."
TWO_SITES = (
    "There are only two sites. The other can subtract its own part from the result, and is then "
    "left with this site's."
)
ONE_APART = (
    "The sites differ from those of job {job} by {site} alone, so the difference between the two "
    "results tells of the patients of {site}."
)
BLURRED = "Noise blurs that difference for one patient, but not for a whole site."
COORDINATOR_UNSEEN = (
    "The coordinator did not answer, so this job was not compared with models that "
    "only it knows of."
)
WILL_LAPSE = (
    "Since this job was approved, this has changed: {}. The job will wait for a new approval "
    "before it reads anything."
)
FAILED_CHECK = (
    "This site's own rows contradict the risks that {model} gives. This site, or most of the "
    "others, may code the outcome the other way round, or a site may have given absurd statistics. "
    "Do not rely on the model until you know why. Check how the outcome is coded with "
    "`fedspn site check`, and compare the model with this site's rows with "
    "`fedspn site report {model}`. If the model is wrong, tell its operator, and stop it with "
    "`fedspn site withdraw {model}`."
)
_LISTS = {"sites": "Sites", "holders": "Holders", "members": "Members who may query"}
_LABELS = {
    "requester": "Asked by",
    "purpose": "Purpose",
    "dataset": "Data set",
    "source": "Source",
    "rows": "Rows",
    "schema": "Schema",
    "threshold": "Threshold",
    "queriers": "Who may query",
}


def _names(names: Sequence[str]) -> str:
    return ", ".join(names) or "none"


def _said(value: object) -> str:
    return (
        _names(value)
        if isinstance(value, list) and all(isinstance(v, str) for v in value)
        else str(value or "none")
    )


def fewer_rows(before: int | None, now: int | None, earlier: str) -> str | None:
    """A warning if a table has lost a fifth of its rows or more, as a broken export does."""
    if before is None or now is None or now > 0.8 * before or not before:
        return None
    return f"This site's table has {now:,} rows here, and had {before:,} for {earlier}."


def differences(old: Facts, new: Facts) -> list[str]:
    def flat(terms: Facts) -> Facts:
        return (
            terms | (terms["data"] or {}) | {f"Option {k}": v for k, v in terms["options"].items()}
        )

    before, after, lines = flat(old), flat(new), []
    if new["data"] and not old["data"]:
        lines.append("The data could not be compared, as that job read none here")
    for key, label in (_LISTS | {"columns": "Columns"}).items():
        if (was := before.get(key)) and (now := after.get(key)):
            lines += [f"{label} added: {_names(x)}" for x in [sorted({*now} - {*was})] if x]
            lines += [f"{label} removed: {_names(x)}" for x in [sorted({*was} - {*now})] if x]
    options = {key: key for key in sorted(before | after) if key.startswith("Option ")}
    for key, label in (_LABELS | options).items():
        was, now = before.get(key), after.get(key)
        known = key in options or (was and now)
        if key == "purpose" and was != now:
            lines.append(f"The purpose was: {_said(was).rstrip('.')}")
        elif key in options and None in (was, now) and was != now:
            was, now = (_said(each) if each is not None else "not set" for each in (was, now))
            lines.append(f"{label}: was {was}, is now {now}")
        elif known and was != now:
            lines.append(f"{label}: was {_said(was)}, is now {_said(now)}")
    return lines


def _data(job: Facts) -> str:
    if (data := job["data"]) is None:
        if job["dataset"]:
            return f"The data set {job['dataset']}."
        if job["own_rows"]:
            return "None is read. Its rows are already in the model."
        return "None is read."
    rows = "It fails its check" if data["rows"] is None else f"{data['rows']:,} rows"
    withheld = f" Withheld: {_names(data['withheld'])}." if data["withheld"] else ""
    return (
        f"The data set {job['dataset']}, from {data['source']}. {rows}. "
        f"Columns: {_names(data['columns'])}.{withheld}"
    )


def _privacy(job: Facts) -> str:
    if cost := job["privacy"]:
        left = "no cap" if cost["epsilon_left"] is None else f"{cost['epsilon_left']:g} left"
        spent = f"This site has spent {cost['epsilon_spent']:g}, with {left}."
        return f"It costs epsilon {cost['epsilon']:g}. {spent}"
    if not job["dataset"]:
        return "It costs this site no epsilon."
    return "No noise is added, so nothing bounds what the results reveal of one patient."


def _lines(job: Facts, me: str) -> Iterator[tuple[str, str]]:
    yield "What", f"{job['title']}."
    yield "Who asks", job["requester"]
    if job["study"]:
        yield "Study", f"It is a step of the study {job['study'][:8]}, whose approval covers it."
    yield "Purpose", job["purpose"] or "None was given."
    yield "This site's data", _data(job | {"own_rows": me in job["sites"]})
    if job["cohort"]:
        yield from CohortView(**job["cohort"]).lines().items()
    if options := {key: value for key, value in job["options"].items() if key != "where"}:
        shown = (_said(value) if isinstance(value, list) else value for value in options.values())
        yield (
            "Options",
            ", ".join(f"{key} {text}" for key, text in zip(options, shown, strict=True)),
        )
    if job["holders"]:
        yield "Other sites", _names([name for name in job["sites"] if name != me])
        colluding = f"{job['threshold'] + 1} of them would have to collude to see what is shared."
        yield "Holders", f"{_names(job['holders'])}. {colluding}"
    else:
        yield "Sites and holders", "Every party on the roster."
    opened = list(job["opens"]) or ["The job opens nothing of any patient."]
    if job["queriers"]:
        opened.append("Answers to queries go to those who may query.")
    if job["checks"]:
        opened.append(f"The holders also learn {'; and '.join(job['checks'])}.")
    yield "What is opened", " ".join(opened)
    if job["queriers"]:
        who = (
            "Any client" if job["queriers"] == ["*"] else f"{_names(job['queriers'])}, if a client"
        )
        members = _names(job["members"]) if job["members"] else "today's members"
        yield "Who may query", f"{who} of {members}. Members who join later may not."
        allowed = "Whoever may query may export it as a file, unless another site forbids that."
        yield "Export", allowed if job["exportable"] else "The model cannot be exported."
    yield "Privacy", _privacy(job)
    if job["changes"] is None:
        yield "What differs", "No job has been approved under this name before."
    else:
        yield (
            "What differs",
            "; ".join(job["changes"] or ["Nothing, from the last one approved"]) + ".",
        )


def summary(job: Facts, me: str) -> dict[str, str]:
    return dict(_lines(job, me))
