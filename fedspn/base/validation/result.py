"""The result of `validate`."""

from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Literal

from fedspn.base.errors import FedSpnError, InputError
from fedspn.base.presentation.content import Presentation
from fedspn.base.presentation.result import Result
from fedspn.base.schemas.titles import column_title, value_labels
from fedspn.base.survival.wording import event_sentence
from fedspn.base.validation import display, timed, wording
from fedspn.base.validation.question import RESULT_FORMAT, TIMED_RESULT_FORMAT, Question
from fedspn.base.validation.records import Record, count_of, estimate_record, population_record
from fedspn.base.wire.manifests import reference_text
from fedspn.v1 import job_pb2
from fedspn.v1.validation_pb2 import ValidationResult
from spn.schema import Value
from spn.validation import timed as timed_layout
from spn.validation.opened import read

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Validation(Result):
    """How well a stored model predicts an event in the sites' rows.

    Intervals are 95%. A figure or a count that is withheld, or cannot be estimated, is None.

    For a survival model, the counts and figures are those at the time `at`, and allow for
    censoring. `non_events` are then the patients who were followed that long without the event,
    `observed` is the Kaplan-Meier risk, and there is no decision curve.

    Attributes:
        job: The id of the job that scored the rows.
        model: NAME@VERSION.
        target: The column that was predicted.
        event: Its value whose risk is meant.
        event_text: That event, for people.
        sites: Whose rows were scored.
        training_sites: Those of them that gave data to train the model.
        scored_on: "training rows" if any row may have been trained on. Otherwise "held-out rows",
            or "other sites" if none of the sites trained the model.
        where: The conditions that the rows met.
        cohort: Those conditions, for people.
        by: The column whose values are the subgroups, if any.
        by_site: Whether the subgroups are the sites.
        exact: Whether the results were opened without rounding and withholding.
        batches: How many padded batches the rows filled.
        rows: The rows that were scored.
        rows_without_outcome: Those that were left out, as their target is missing.
        events: The scored rows with the event.
        non_events: The others.
        observed: The proportion with the event.
        observed_low: The lower end of its interval.
        observed_high: The upper end.
        predicted: The mean predicted risk.
        enough_rows: Whether there were enough rows, with the event and without, for any figure.
        auc: The area under the ROC curve.
        auc_low: The lower end of its interval.
        auc_high: The upper end.
        auc_se: Its standard error.
        auc_step: It is rounded to a multiple of this.
        brier: The Brier score.
        brier_low: The lower end of its interval.
        brier_high: The upper end.
        brier_se: Its standard error.
        brier_step: It is rounded to a multiple of this.
        calibration_slope: It is 1 at best, and less if the risks are too extreme.
        calibration_slope_low: The lower end of its interval.
        calibration_slope_high: The upper end.
        calibration_slope_se: Its standard error.
        calibration_slope_step: It is rounded to a multiple of this.
        calibration_intercept: With the slope held at 1. It is 0 at best, and more if the risks are
            too low.
        calibration_intercept_low: The lower end of its interval.
        calibration_intercept_high: The upper end.
        calibration_intercept_se: Its standard error.
        calibration_intercept_step: It is rounded to a multiple of this.
        calibration: Groups of about equal size, from the lowest risks up. Each has `predicted`,
            `events`, `non_events`, and `observed` from `observed_low` to `observed_high`.
        decision_curve: For each `threshold`: `true_positives`, `false_positives`, the model's
            `net_benefit`, and `net_benefit_treat_all`.
        subgroups: Each has `group`, its `label`, and the keys from `rows` to `decision_curve`.
            `group` is None for the rows with no value. A site has no counts, rates or tables.
        by_title: What people call `by`.
        model_privacy: The model's `epsilon` and `delta`, if any. They do not cover these figures.
        dataset: The data set that the job named, if any.
        date: When the job was asked for, in ISO 8601.
        purpose: What its operator said it is for.
        warnings: Reasons not to rely on the figures.
        methods: Sentences for a paper's methods that are true of this job.
        at: For a survival model, the first of the times that were scored.
        c_index: Harrell's C-index of the risks by `at`, over follow-up to the model's last edge.
            There is none if any patient entered late.
        c_index_low: The lower end of its interval.
        c_index_high: The upper end.
        c_index_se: Its standard error.
        c_index_step: It is rounded to a multiple of this.
        by_time: For each of those times: `time`, its `time_text`, and the keys from `rows` to
            `calibration`. Each subgroup has such a key too.
        status_text: For a survival model, which value was the event and which was censoring.
    """

    job: str
    model: str
    target: str
    event: Value
    event_text: str
    sites: tuple[str, ...]
    training_sites: tuple[str, ...]
    scored_on: Literal["training rows", "held-out rows", "other sites"]
    where: tuple[str, ...]
    cohort: str
    by: str | None
    by_site: bool
    exact: bool
    batches: int
    rows: int | None
    rows_without_outcome: int | None
    events: int | None
    non_events: int | None
    observed: float | None
    observed_low: float
    observed_high: float
    predicted: float | None
    enough_rows: bool
    auc: float | None
    auc_low: float | None
    auc_high: float | None
    auc_se: float | None
    auc_step: float | None
    brier: float | None
    brier_low: float | None
    brier_high: float | None
    brier_se: float | None
    brier_step: float | None
    calibration_slope: float | None
    calibration_slope_low: float | None
    calibration_slope_high: float | None
    calibration_slope_se: float | None
    calibration_slope_step: float | None
    calibration_intercept: float | None
    calibration_intercept_low: float | None
    calibration_intercept_high: float | None
    calibration_intercept_se: float | None
    calibration_intercept_step: float | None
    calibration: tuple[dict[str, Any], ...]
    decision_curve: tuple[dict[str, Any], ...]
    subgroups: tuple[dict[str, Any], ...]
    by_title: str
    model_privacy: dict[str, float] | None
    dataset: str
    date: str
    purpose: str
    warnings: tuple[str, ...]
    methods: str = ""
    at: float | None = None
    c_index: float | None = None
    c_index_low: float | None = None
    c_index_high: float | None = None
    c_index_se: float | None = None
    c_index_step: float | None = None
    by_time: tuple[dict[str, Any], ...] = ()
    status_text: str = ""

    def _populations(self) -> list[Record]:
        """All rows, and then each subgroup."""
        names = [each.name for each in fields(self)]
        own = names[names.index("rows") : names.index("subgroups")]
        overall = {name: getattr(self, name) for name in own if name != "rows_without_outcome"}
        if self.by_time:
            overall["by_time"] = self.by_time
        return [{"group": None, "label": display.EVERYONE, **overall}, *self.subgroups]

    def presentation(self) -> Presentation:
        shown = timed.presentation if self.by_time else display.presentation
        return shown(self, self._populations())

    def to_frame(
        self, table: Literal["summary", "calibration", "decision_curve"] = "summary"
    ) -> "pd.DataFrame":
        """One of the result's tables, for all rows and then for each subgroup.

        Args:
            table: Which one. The summary has the counts and the figures.

        Returns:
            A DataFrame, whose `group` and `label` name the subgroup. What is withheld is missing.
            For a survival model it has lines for each `time`.

        Raises:
            InputError: If there is no such table.

        Example:
            >>> client.validate("m", target="x1").to_frame()["label"].tolist()
            ['All patients']
        """
        import pandas as pd

        if table not in ("summary", "calibration", "decision_curve"):
            raise InputError("choose the table 'summary', 'calibration' or 'decision_curve'")
        if self.by_time and table == "decision_curve":
            raise InputError("the validation of a survival model has no decision curve")
        records = (timed if self.by_time else display).table_records(self._populations(), table)
        frame = pd.DataFrame(records)
        numbers = frame.columns.difference(["group", "label", "time_text"])
        return frame.assign(**{name: pd.to_numeric(frame[name]) for name in numbers})


def _subgroup_names(question: Question, sites: tuple[str, ...]) -> list[Record]:
    if question.options.by_site:
        return [{"group": site, "label": site} for site in sites]
    if question.by is None:
        return []
    column = question.schema.fields[question.by]
    named = zip([*column.texts, None], [*value_labels(column), "Missing"], strict=True)
    return [{"group": value, "label": label} for value, label in named]


def _read(question: Question, message: ValidationResult) -> tuple[int, list[Record], list[str]]:
    """The count of rows left out, each population's record, and the warnings about those."""
    design, exact = question.design(message.sites), question.options.exact
    if isinstance(design, timed_layout.TimedDesign):
        at_times = timed_layout.read(design, message.opened)
        records = timed.populations(question, at_times)
        records[0] |= estimate_record("c_index", at_times.c_index)
        return at_times.without_outcome, records, list(timed.warnings(question, records[0]))
    findings = read(design, message.opened)
    records = [population_record(each, exact=exact) for each in findings.populations]
    return findings.without_outcome, records, list(wording.size_warnings(records[0], exact=exact))


def validation_of(job: job_pb2.Job) -> Validation:
    """Of a job that has succeeded."""
    message, request = ValidationResult.FromString(job.result), job.request
    if message.format not in (RESULT_FORMAT, TIMED_RESULT_FORMAT):
        raise FedSpnError("the validation is in a newer format; upgrade fedspn")
    model, sites = message.model, tuple(message.sites)
    question = Question.of(request, model, message.schema_json)
    options, schema, event = question.options, question.schema, question.event
    left_out, (overall, *subgroups), too_few = _read(question, message)
    names, trained = _subgroup_names(question, sites), tuple(question.training_sites(sites))
    by = None if question.by is None else schema.fields[question.by]
    scored_on: Literal["training rows", "held-out rows", "other sites"] = "other sites"
    if trained:
        scored_on = "held-out rows" if options.held_out else "training rows"
    where, privacy = options.where or (), None
    if model.HasField("privacy"):
        privacy = {"epsilon": model.privacy.epsilon, "delta": model.privacy.delta}
    code = int(event.codes[0])
    result = Validation(
        job=request.job_id,
        model=reference_text(model),
        target=event.column.name,
        event=event.column.values[code],
        event_text=event.label,
        sites=sites,
        training_sites=trained,
        scored_on=scored_on,
        where=where,
        cohort=" and ".join(question.in_words(where)),
        by=by.name if by else None,
        by_site=options.by_site,
        exact=options.exact,
        batches=message.batches,
        rows_without_outcome=_whole(count_of(left_out, exact=options.exact).value),
        **overall,
        subgroups=tuple(name | record for name, record in zip(names, subgroups, strict=True)),
        by_title=column_title(by) if by else "",
        model_privacy=privacy,
        dataset=request.dataset,
        date=datetime.fromtimestamp(request.created_at, UTC).isoformat(),
        purpose=request.purpose,
        warnings=(*job.warnings, *wording.row_warnings(question, sites), *too_few),
    )
    if question.follow_up is None:
        return replace(result, methods=wording.methods(result))
    status = event_sentence(schema, question.follow_up)
    return replace(result, methods=timed.methods(result), at=question.times[0], status_text=status)


def _whole(count: float | None) -> int | None:
    return None if count is None else int(count)
