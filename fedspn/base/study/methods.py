"""A study's methods, in sentences that are true of its run."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeVar

from fedspn.base.effects.result import Regression
from fedspn.base.results import ModelInfo
from fedspn.base.tabulation import Tabulation
from fedspn.base.validation.result import Validation

if TYPE_CHECKING:
    from fedspn.base.study.result import Study

R = TypeVar("R")
_FITTING = {
    "stack": "Each site fitted components to its own patients by expectation maximisation, and "
    "they were mixed on secret shares, in proportion to the sites' sizes.",
    "average": "Each site fitted the same structures to its own patients by expectation "
    "maximisation, and their parameters were averaged on secret shares.",
    "joint": "It was fitted to all sites' patients together by expectation maximisation on secret "
    "shares.",
}
_LEARNED_STRUCTURE = (
    "Each site also learned clusters of patients and blocks of columns, chosen on 15% of its own "
    "rows, and that structure stayed on secret shares."
)


def results_of(study: "Study", kind: type[R]) -> list[tuple[int, R]]:
    """The results of one kind, each with its step's number."""
    return [(step.number, step.result) for step in study.steps if isinstance(step.result, kind)]


def sites_of(study: "Study") -> list[str]:
    """Those whose patients are in any result."""
    sites = set[str]()
    for step in study.steps:
        if step.result is not None:
            own = step.result
            sites.update(own.trained_by if isinstance(own, ModelInfo) else own.sites)
    return sorted(sites)


def validation_type(result: Validation) -> str:
    """What a reader should call it. Only one at other sites is external."""
    others = len(result.sites) > len(result.training_sites)
    if result.scored_on == "other sites":
        return "External validation, at sites that did not train the model"
    if result.scored_on == "training rows":
        return "Apparent performance, on rows that may have trained the model"
    if others:
        return "Internal validation on held-out rows, pooled with other sites' rows"
    return "Internal validation, on held-out rows of the training sites"


def _design(study: "Study") -> str:
    sites = sites_of(study)
    count = f"{len(sites)} sites" if len(sites) > 1 else "one site"
    sentences = [
        f"We analysed patients' records at {count} ({', '.join(sites)}) with fedspn. The records "
        "stayed at their sites, and results were computed under Shamir secret sharing.",
        "The list of analyses was signed before any of them ran. Each site approved it as a "
        "whole, in person or by its standing policy, and took one snapshot of its table, which "
        "served all of them.",
    ]
    holds_out = any(model.options.get("holdout") for _, model in results_of(study, ModelInfo))
    if holds_out and any(isinstance(step.result, Tabulation | Regression) for step in study.steps):
        sentences.append("Patients were kept back only from training, not from other analyses.")
    if study.failed:
        steps = ", ".join(f"step {step.number} ({step.kind})" for step in study.failed)
        sentences.append(f"These planned analyses gave no result: {steps}.")
    return " ".join(sentences)


def _table(table: Tabulation) -> str:
    if not table.where:
        return table.methods
    return f"We described the patients with {' and '.join(table.where)}. {table.methods}"


def training_methods(model: ModelInfo) -> str:
    goal = f'to predict "{model.event_label}"' if model.outcome else "of all its columns together"
    if model.times:
        goal = f'to predict the time until "{model.event_label}"'
    cohort = f", on the patients whose {model.cohort}" if model.cohort else ""
    sentences = [
        f"We developed the model {model.name}@{model.version} {goal} at "
        f"{', '.join(model.trained_by)}{cohort}. It is a sum-product network of "
        f"{model.components} components over {len(model.columns)} columns. Numbers were grouped "
        "into the intervals that the sites had agreed in their schema."
    ]
    if privacy := model.privacy:
        sentences.append(
            "It was fitted to pooled sums with noise, for differential privacy "
            f"(epsilon {privacy['epsilon']:g}, delta {privacy['delta']:g})."
        )
    else:
        sentences.append(_FITTING.get(model.method, f"Its method was {model.method!r}."))
        if model.options.get("structure") == "learned":
            sentences.append(_LEARNED_STRUCTURE)
        if model.times:
            sentences.append(
                "A ridge-penalised proportional hazards regression on the predictors' values, with "
                f"a constant baseline hazard in each of {len(model.times.edges) - 1} intervals, "
                "was fitted on secret shares and folded into the network."
            )
        elif model.outcome:
            sentences.append(
                "A ridge-penalised logistic regression of the outcome on the predictors' values "
                "was pooled from each site's quadratic approximation of its likelihood, and "
                "folded into the network."
            )
    sentences.append("Missing values were marginalised, and not imputed.")
    if holdout := model.options.get("holdout"):
        sentences.append(
            f"Each site kept about {holdout:.0%} of its patients back from training, at random; "
            "the share can differ at a very small site."
        )
    return " ".join(sentences)


def paragraphs(study: "Study") -> Iterator[str]:
    if not sites_of(study):
        yield "No step gave a result."
        return
    yield _design(study)
    for step in study.steps:
        if isinstance(result := step.result, Tabulation):
            yield _table(result)
        elif isinstance(result, Regression):
            yield result.methods
        elif isinstance(result, ModelInfo):
            yield training_methods(result)
        elif isinstance(result, Validation):
            yield f"{validation_type(result)}. {result.methods}"
