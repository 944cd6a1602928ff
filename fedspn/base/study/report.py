"""A study's report. Its numbers are those of its results' own presentations."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING

from fedspn.base.effects.result import Regression
from fedspn.base.presentation.content import Presentation, Table, sentence
from fedspn.base.presentation.facts import date_text
from fedspn.base.results import ModelInfo
from fedspn.base.study import checklists
from fedspn.base.study.methods import paragraphs, results_of, sites_of, validation_type
from fedspn.base.tabulation import Tabulation
from fedspn.base.validation.result import Validation
from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.schema import number_text

if TYPE_CHECKING:
    from fedspn.base.study.result import StepResult, Study, StudyStep

_FLOW = "Flow of patients"
_ANALYSES = {
    "tabulate": "Table 1",
    "regress": "Regression",
    "train": "Model development",
    "validate": "Validation",
}
_ROUNDED_COUNTS = (
    f"Counts are rounded to the nearest {ROUNDED_TO}, and withheld up to {WITHHELD_UP_TO}."
)
_NOT_EXTERNAL = (
    "A random split of the same sites' patients does not show how the model does at other sites, "
    "or at a later time."
)
_SAID_ELSEWHERE = {"Job", "Date", "Trained", "Purpose", "Rounding", "Privacy"}
_OF_UPKEEP = {"Shares", "Generation", "Holders"}


def _name(step: "StudyStep") -> str:
    if step.kind == "tabulate" and "Time" in step.terms:
        return f"Survival curves and Table 1 (step {step.number})"
    return f"{_ANALYSES[step.kind]} (step {step.number})"


def _privacy(study: "Study") -> str:
    results = (step.result for step in study.steps)
    costs = [r.privacy for r in results if isinstance(r, Tabulation | ModelInfo) and r.privacy]
    if not costs:
        return "no noise (no epsilon)"
    epsilon, delta = (sum(cost[key] for cost in costs) for key in ("epsilon", "delta"))
    total = f"epsilon {epsilon:g} and delta {delta:g} in all"
    if len(costs) < len(study.steps) - len(study.failed):
        return f"{total} for the results with noise; that does not cover the other results"
    return f"{total} for these results"


def _count(count: int | None, *, exact: bool) -> str:
    if count is None:
        return f"{WITHHELD_UP_TO} or fewer"
    return f"{count:,}" if exact else f"about {count:,}"


def _total(result: Tabulation, key: str) -> str:
    """Of a count over all of its curves."""
    counts = [curve[key] for curve in result.curves]
    if None in counts:
        return "see the curves"
    return _count(sum(counts), exact=result.exact)


def _patients(result: "StepResult | None") -> list[str] | None:
    """Those used, their events, and those left out. None for a result without such counts."""
    if isinstance(result, Tabulation) and result.curves:
        patients, events = (_total(result, key) for key in ("patients", "events"))
        last = number_text(result.survival[-1]["time"])
        return [patients, f"{events} (by time {last})", "any with no status, time or group"]
    if isinstance(result, Regression):
        figures = result.presentation().figures
        left_out = [
            f"{label.removeprefix('Left out: ')}: {count}"
            for label, count in figures.items()
            if label.startswith("Left out: ")
        ]
        return [figures["Patients used"], figures.get("Events", ""), "; ".join(left_out)]
    if isinstance(result, Validation):
        counts = result.rows, result.events, result.rows_without_outcome
        used, events, unknown = (_count(count, exact=result.exact) for count in counts)
        if result.by_time:
            return [
                used,
                f"{events} by {result.by_time[0]['time_text']}",
                f"no follow-up: {unknown}",
            ]
        return [used, events, f"no outcome: {unknown}"]
    if isinstance(result, ModelInfo):
        holdout = result.options.get("holdout")
        return ["not opened", "not opened", f"kept back: about {holdout:.0%}" if holdout else ""]
    return None


def _flow(study: "Study") -> Presentation:
    tables, notes, counted = list[Table](), [], results_of(study, Tabulation)
    for number, result in counted:
        for table in (t for part in result.presentation().with_sections() for t in part.tables):
            if table.title == _FLOW:
                note = table.note if result.exact else f"{table.note} {_ROUNDED_COUNTS}"
                title = f"Selection of the cohort (step {number})"
                tables.append(replace(table, title=title, note=note))
    if not tables:
        notes.append(
            "The patients left after each condition are not given. That takes a `tabulate` step "
            "without noise."
        )
    rows = [
        [_name(step), step.terms.get("Cohort", "all patients"), *counts]
        for step in study.steps
        if (counts := _patients(step.result))
    ]
    if rows:
        header = ["Analysis", "Cohort", "Patients used", "Events", "Left out"]
        note = "Counts that are rounded may not add up. A training's own counts are not opened."
        tables.append(Table("Patients in each analysis", header, rows, note=note))
    return Presentation(_FLOW, tables=tables, notes=notes)


def _model_section(study: "Study", model: ModelInfo, card: Presentation) -> Presentation:
    """A model's own coarse scores give way to those of a `validate` step on the same rows."""
    reference = f"{model.name}@{model.version}"
    validations = [v for _, v in results_of(study, Validation) if v.model == reference]
    is_rescored = any(v.scored_on == "held-out rows" for v in validations)
    sections = []
    for section in card.sections:
        if section.title != "Validation":
            sections.append(section)
        elif model.validation and not is_rescored:
            sections.append(replace(section, title="Internal validation, on held-out rows"))
        elif not validations:
            sections.append(section)
    note = "The model's parameters exist only as secret shares, so they cannot be printed."
    notes = card.notes if model.privacy else [*card.notes, note]
    return replace(card, sections=sections, notes=notes)


def _own_tables(shown: Presentation) -> list[Table]:
    """The flow of patients has a section of its own, and a table does not repeat its heading."""
    tables = (table for table in shown.tables if table.title != _FLOW)
    return [replace(table, title="") if table.title == shown.title else table for table in tables]


def _section(study: "Study", step: "StudyStep") -> Presentation:
    if (result := step.result) is None:
        missing = f"There is no result. This step's state is: {step.state}. {sentence(step.error)}"
        return Presentation(_name(step), step.terms, notes=[missing])
    shown = result.presentation()
    title = shown.title
    if isinstance(result, ModelInfo):
        shown = _model_section(study, result, shown)
    if isinstance(result, Validation):
        title = validation_type(result)
        if result.scored_on == "held-out rows" and result.sites == result.training_sites:
            shown = replace(shown, notes=[_NOT_EXTERNAL, *shown.notes])
    hidden = _SAID_ELSEWHERE | _OF_UPKEEP
    return replace(
        shown,
        title=f"{title} (step {step.number})",
        facts={name: text for name, text in shown.facts.items() if name not in hidden},
        tables=_own_tables(shown),
        sections=[replace(part, tables=_own_tables(part)) for part in shown.sections],
    )


def _withheld(result: "StepResult") -> str:
    if isinstance(result, ModelInfo):
        return "the numbers of patients and events"
    is_noisy = isinstance(result, Tabulation) and result.privacy
    parts = [] if result.exact or is_noisy else [f"counts of {WITHHELD_UP_TO} or fewer"]
    if isinstance(result, Regression):
        rare = [f"{e['title']} = {e['label']}" for e in result.effects if e["status"] == "rare"]
        if rare:
            parts.append(f"effects of absent or rare values ({', '.join(dict.fromkeys(rare))})")
    if isinstance(result, Validation) and result.by_time:
        if times := [each["time_text"] for each in result.by_time if not each["enough_rows"]]:
            parts.append(f"all figures at {', '.join(times)}, as there were too few patients")
    elif isinstance(result, Validation) and not result.enough_rows:
        parts.append("all figures, as there were too few patients")
    return "; ".join(parts) or "no count"


def _disclosure(study: "Study") -> Presentation:
    rows = []
    for step in study.steps:
        if step.result is not None:
            facts = step.result.presentation().facts
            rounding = facts.get("Rounding", "")
            rows.append([_name(step), rounding, _withheld(step.result), facts.get("Privacy", "")])
    notes = [
        "Rounding and withholding make it harder to single out a patient, but are no guarantee. "
        "Only results with noise have one.",
        "A figure that needs a withheld count is withheld too, or is given as a range.",
        "Confidence intervals of effects and of performance are for sampling error. The notes "
        "under each result say how its rounding shows.",
    ]
    table = Table("", ["Analysis", "Rounding", "Withheld", "Noise"], rows)
    return Presentation("What was rounded or withheld", tables=[table], notes=notes)


def _contents(study: "Study") -> set[str]:
    """What the results include, in the words of the checklists' `needs`."""
    tables = [result for _, result in results_of(study, Tabulation)]
    fits = [result for _, result in results_of(study, Regression)]
    scores = [result for _, result in results_of(study, Validation)]
    estimated = [fit for fit in fits if any(e["estimate"] is not None for e in fit.effects)]
    has_curves = any(p["estimate"] is not None for table in tables for p in table.survival)
    found = {
        "result": bool(sites_of(study)),
        "cohort": any(step.result and "Cohort" in step.terms for step in study.steps),
        "table": bool(tables),
        "flow": any(table.flow for table in tables),
        "curves": has_curves,
        "events": any(fit.event is not None for fit in fits) or bool(scores) or has_curves,
        "regression": bool(estimated),
        "interaction": any("interaction" in fit.options for fit in estimated),
        "model": bool(results_of(study, ModelInfo)),
        "validation": any(score.enough_rows for score in scores),
        "sites": any(score.by_site and score.enough_rows for score in scores),
    }
    return {name for name, is_there in found.items() if is_there}


def _checklists(study: "Study") -> Presentation:
    present, kinds = _contents(study), {step.kind for step in study.steps}
    tables = [checklists.checklist("STROBE", checklists.STROBE, present)]
    if kinds & {"train", "validate"}:
        tables.append(checklists.checklist("TRIPOD+AI", checklists.TRIPOD_AI, present))
    note = (
        "The topics are paraphrased, and the status is for this run. Fill in the published "
        "checklists for a submission."
    )
    return Presentation("Reporting checklists", tables=tables, notes=[note])


def _steps(study: "Study") -> Presentation:
    rows = [
        [
            _name(step),
            step.state,
            step.job[:8],
            ". ".join(f"{label}: {text}" for label, text in step.terms.items()),
        ]
        for step in study.steps
    ]
    table = Table("", ["Analysis", "State", "Job", "As approved"], rows)
    return Presentation("The approved analyses", tables=[table])


def _warnings(study: "Study") -> Iterator[str]:
    for step in study.failed:
        ending = "was not run" if step.state == "not run" else "has no result"
        yield f"step {step.number} ({step.kind}) {ending}: {step.error}"
    yield from study.warnings


def presentation(study: "Study") -> Presentation:
    facts = {
        "Purpose": study.purpose,
        "Sites": ", ".join(sites_of(study)),
        "Asked": f"{date_text(datetime.fromisoformat(study.date))}, by {study.requester}",
        "Job": study.job[:8],
        "Privacy": _privacy(study),
    }
    in_reading_order = sorted(study.steps, key=lambda step: list(_ANALYSES).index(step.kind))
    return Presentation(
        f"Study {study.name}",
        {name: text for name, text in facts.items() if text},
        warnings=list(_warnings(study)),
        sections=[
            Presentation("Methods", notes=list(paragraphs(study))),
            _flow(study),
            *(_section(study, step) for step in in_reading_order),
            _disclosure(study),
            _steps(study),
            _checklists(study),
        ],
    )
