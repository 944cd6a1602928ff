"""A model's public record, and its card."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from fedspn.base.model_limits import (
    FOLLOW_UP,
    HOLDOUT_NOTE,
    NO_PREDICTOR,
    validation_doubts,
)
from fedspn.base.model_times import (
    RISK_NOTE,
    ModelTimes,
    card_facts,
)
from fedspn.base.presentation.content import Presentation, Table
from fedspn.base.presentation.facts import date_text, options_text, privacy_text
from fedspn.base.presentation.result import Result
from fedspn.base.score_plots import (
    calibration_plot,
    calibration_table,
    grouped_roc_plots,
    slope_table,
)
from spn.schema import Value

_UNUSED_WITH_NOISE = ("method", "weighting", "iterations", "tolerance")


@dataclass(frozen=True)
class ModelInfo(Result):
    """What is public about one version of a model. Its presentation is the model's card.

    Attributes:
        name: The model's name.
        version: Its version, from 1.
        created: When it was trained.
        dataset: The data set that the job named, if any.
        method: `stack`, `average`, `joint`, or `private` if it was trained with an epsilon.
        components: How many mixture components it has.
        options: The options of its training.
        columns: The values that each column can take.
        trained_by: The sites that gave data.
        parties: The holders of its shares.
        threshold: How many holders may collude and still learn nothing.
        generation: It rises with each refresh of the shares.
        holdout_log_density: The mean log-density of the rows kept back, if any were.
        shares: From `Client.model_info` only: whether each holder's shares are in order.
        outcome: The column that it was trained to predict, if any.
        validation: With an outcome and a holdout: `rows`, `auc`, `brier` and `calibration`, all
            coarse. A figure is None if too few rows stand behind it. Each group of `calibration`
            has `predicted`, `observed`, `events` and `rows`. `event`, `event_text` and
            `event_label` say what the figures are for: the model's event, unless the outcome has
            three or more values, which are each scored. A group then names its `value`. `by_value`
            is as in an `Evaluation`, but is estimated from the rounded groups.
        privacy: After training with an epsilon: `epsilon`, `delta`, `threshold`, `exportable` and
            `note`.
        purpose: What its operator said it is for.
        queriers: MEMBER/NAME patterns of who may query, among the clients of `members`.
        members: Empty for a model of release 0.1, for which each holder keeps its own list.
        datasets: The data set that each site gave, where that is recorded.
        event: The outcome's value whose risk is meant. None if it has three or more, and none was
            named.
        event_text: The event, as in `status = 1 (died)`.
        warnings: Reasons not to rely on the model.
        event_label: The event in the schema's titles and labels, as in `Vital status = died`.
        titles: What people call each column.
        labels: What people call each column's values, in the order of `columns`.
        cohort: Which patients it was trained on, in words. None if on all. The conditions
            themselves are `options["where"]`.
        unused_columns: The columns that the model knows nothing of, each with the reason. They are
            never used, sampled, imputed or predicted.
        non_predictors: The columns with `predictor: false`, on which no risk depends.
        rare_values: By column, the values that it learned from fewer than five patients. None if
            that is not recorded: see `Model.find_rare_values`.
        times: For a survival model, its time column, intervals and horizon. Else None.

    Example:
        >>> model.info.name, model.info.columns["x1"], model.info.labels["x1"]
        ('m', (False, True), ('No', 'Yes'))
    """

    name: str
    version: int
    created: datetime
    dataset: str
    method: str
    components: int
    options: dict[str, Any]
    columns: dict[str, tuple[bool | int | str, ...]]
    trained_by: tuple[str, ...]
    parties: tuple[str, ...]
    threshold: int
    generation: int
    holdout_log_density: float | None
    shares: dict[str, str]
    outcome: str | None = None
    validation: dict[str, Any] | None = None
    privacy: dict[str, Any] | None = None
    purpose: str = ""
    queriers: tuple[str, ...] = ("*",)
    members: tuple[str, ...] = ()
    datasets: dict[str, str] = field(default_factory=dict)
    event: Value | None = None
    event_text: str | None = None
    warnings: tuple[str, ...] = ()
    event_label: str | None = None
    titles: dict[str, str] = field(default_factory=dict)
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    cohort: str | None = None
    unused_columns: dict[str, str] = field(default_factory=dict)
    non_predictors: tuple[str, ...] = ()
    rare_values: dict[str, tuple[Value, ...]] | None = None
    times: ModelTimes | None = None

    def presentation(self) -> Presentation:
        columns = [
            [self.titles.get(name, name), name, ", ".join(map(str, self.labels.get(name, values)))]
            for name, values in self.columns.items()
        ]
        return Presentation(
            f"Model {self.name}@{self.version}",
            _card_facts(self),
            notes=[RISK_NOTE] if self.times else [],
            warnings=[*model_warnings(self), *training_warnings(self), *_upkeep_warnings(self)],
            sections=[
                _validation_section(self),
                Presentation("Columns", tables=[Table("", ("Title", "Name", "Values"), columns)]),
            ],
        )


def model_facts(model: ModelInfo) -> dict[str, str]:
    """What every answer of a model says of where it comes from."""
    unused = {"where", *(_UNUSED_WITH_NOISE if model.privacy else ())}
    privacy = privacy_text(model.privacy)
    if model.privacy is None:
        privacy += ", so its answers can reveal its rows"
    return {
        "Model": f"{model.name}@{model.version}",
        "Trained": date_text(model.created),
        "Sites": ", ".join(model.trained_by),
        **({"Cohort": model.cohort} if model.cohort else {}),
        "Options": options_text({k: v for k, v in model.options.items() if k not in unused}),
        "Privacy": privacy,
    }


def model_warnings(model: ModelInfo) -> list[str]:
    """What every answer of a model warns of."""
    if model.privacy and model.privacy["note"]:
        return [*model.warnings, model.privacy["note"]]
    return list(model.warnings)


def training_warnings(model: ModelInfo) -> list[str]:
    """What the model's operator is told after training, and its card shows."""
    warnings = [
        f"the model knows nothing of {model.titles[name]}, as {reason}"
        for name, reason in model.unused_columns.items()
        if reason not in (NO_PREDICTOR, FOLLOW_UP)
    ]
    return [*warnings, *validation_doubts(model.validation, model.options, len(model.trained_by))]


def beside_newer(model: ModelInfo, listed: Iterable[ModelInfo]) -> ModelInfo:
    """For a card: the model, with a warning if `listed` has a newer version of it."""
    newest = max((other.version for other in listed if other.name == model.name), default=0)
    if newest <= model.version:
        return model
    warning = f"there is a newer version, {model.name}@{newest}"
    return replace(model, warnings=(*model.warnings, warning))


def _card_facts(model: ModelInfo) -> dict[str, str]:
    queriers = "any client" if model.queriers == ("*",) else ", ".join(model.queriers)
    if model.members:
        queriers += f" of {', '.join(model.members)}"
    predicts = model.event_label or "any of its columns; it was not trained for one outcome"
    method = f"{model.method}, with {model.components} components"
    if model.options.get("structure") == "learned":
        method += " and a learned structure"
    facts = {
        "Purpose": model.purpose,
        "Predicts": f"the time until {predicts}" if model.times else predicts,
        **(card_facts(model.times) if model.times else {}),
        **model_facts(model),
        "Data set": model.dataset or ", ".join(f"{d} at {s}" for s, d in model.datasets.items()),
        "Method": method,
        "Not predictors": ", ".join(model.titles[name] for name in model.non_predictors),
        "Very rare in training": "; ".join(
            f"{model.titles[name]} = {model.labels[name][model.columns[name].index(value)]}"
            for name, values in (model.rare_values or {}).items()
            for value in values
        ),
        "May query": queriers,
        "Holders": (
            f"{', '.join(model.parties)}; it takes {model.threshold + 1} of them together to see "
            "a query"
        ),
        "Shares": ", ".join(f"{party} {state}" for party, state in model.shares.items()),
    }
    del facts["Model"]  # it is the title
    if model.privacy and not model.generation:  # an exported file
        facts |= {"May query": "anyone who has this file, offline", "Holders": ""}
    if model.shares:
        facts["Generation"] = str(model.generation)
    if model.privacy:
        facts["Export"] = "allowed" if model.privacy["exportable"] else "a site forbids it"
    return {name: text for name, text in facts.items() if text}


def _upkeep_warnings(model: ModelInfo) -> Iterator[str]:
    def holders(*states: str) -> str:
        return ", ".join(party for party, state in model.shares.items() if state in states)

    if len(set(model.datasets.values())) > 1:
        yield "the sites' data sets have different names, so they may be of different cohorts"
    if left := holders("left"):
        yield f"{left} left with shares; run `fedspn models refresh {model.name}@{model.version}`"
    if unreachable := holders("unreachable"):
        yield f"the shares of {unreachable} could not be checked, as there was no answer"
    if set(model.shares.values()) - {"ok", "unreachable", "left"}:
        yield f"some shares are lost; run `fedspn models repair {model.name}`"


def _validation_section(model: ModelInfo) -> Presentation:
    title, scores, figures = "Validation", model.validation, {}
    if model.holdout_log_density is not None:
        figures["Mean log-density"] = f"{model.holdout_log_density:.3f}"
    notes = [HOLDOUT_NOTE] if model.options.get("holdout") and not model.privacy else []
    if scores is None:
        note = "Its risks were not validated. That takes an outcome, and rows kept back."
        if model.times:
            note = "Training does not validate its risks. `fedspn validate --at TIME` does."
        return Presentation(title, figures=figures, notes=[note, *notes])
    if scores["rows"] is None:
        note = "The sites kept back too few rows with a known outcome to tell."
        return Presentation(title, figures=figures, notes=[note])
    event, groups = scores["event_label"], scores["calibration"]
    figures = {
        f"AUC for {event}": "too few cases" if scores["auc"] is None else f"{scores['auc']:.2f}",
        f"Brier score for {event}": f"{scores['brier']:.3f}",
        "Rows kept back": f"about {scores['rows']:,}",
        **figures,
    }
    notes.insert(
        0, "The figures are pooled over the rows that the sites kept back, and are rounded."
    )
    if not groups:
        return Presentation(title, figures=figures, notes=notes)
    plots, tables, by_label = [], [], {event: groups}
    if by_value := {each["label"]: each for each in scores["by_value"]}:
        tables.append(slope_table(by_value, 2))
        by_label = {label: each["calibration"] for label, each in by_value.items()}
        notes.append("The slope and intercept are estimated from the rounded groups, so are rough.")
    else:
        notes.append("Its groups pool all of the outcome's values, so their errors can cancel.")
    if scores["event"] is not None:
        plots += grouped_roc_plots(groups, event, scores["auc"])
    plots.append(calibration_plot(by_label, event))
    tables += [calibration_table(own, label, 2) for label, own in by_label.items()]
    return Presentation(title, figures=figures, tables=tables, plots=plots, notes=notes)
