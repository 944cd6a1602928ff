"""What is said of a validation in words: its warnings, its notes and its methods."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from fedspn.base.validation.question import Question
from fedspn.base.validation.records import Record
from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.validation.design import BINS_PER_LOGIT
from spn.validation.opened import EXACT, ROUNDED

if TYPE_CHECKING:
    from fedspn.base.validation.result import Validation

INTERVALS = (
    "Ranges in brackets are 95% intervals. They treat patients as independent, and do not allow "
    "for differences between sites."
)
ON_SHARES = (
    "Risks and figures were computed on secret shares, and only the results reported here were "
    "opened."
)
_ADVISED_EVENTS = 100
_GRID = (
    f"Each patient's log-odds were rounded to the nearest 1/{BINS_PER_LOGIT}, and kept within 16 "
    "of zero, which moves a risk by at most 0.001. Risks that were then equal counted as tied."
)


def _requirement(*, exact: bool) -> str:
    if exact:
        return f"at least {EXACT.fewest_of_each} patients with the event and as many without"
    return (
        f"at least {ROUNDED.fewest_rows} patients, {ROUNDED.fewest_of_each} with the event and "
        f"{ROUNDED.fewest_of_each} without"
    )


def row_warnings(question: Question, sites: Sequence[str]) -> Iterator[str]:
    """About which rows were scored."""
    options, model = question.options, question.model
    trained = question.training_sites(sites)
    if trained and not options.held_out:
        which = "every site here" if len(trained) == len(sites) else ", ".join(trained)
        yield (
            f"These are scores on training rows: {which} gave data to train the model. Unless "
            "these are other patients, the figures are likely too good. Choose other sites with "
            "--sites, or use --held-out on a model that was trained with --holdout."
        )
    if not (options.held_out and len(trained) == len(sites)):
        applied, own = (question.in_words(each.where or ()) for each in (options, model.options))
        if unmet := [condition for condition in own if condition not in applied]:
            yield (
                f"The model was trained only on patients whose {' and '.join(unmet)}. These rows "
                "may include others, unless --where leaves them out."
            )


def size_warnings(overall: Record, *, exact: bool) -> Iterator[str]:
    if not overall["enough_rows"]:
        yield f"There are too few rows for any figure: {_requirement(exact=exact)}."
    elif min(overall["events"], overall["non_events"]) < _ADVISED_EVENTS:
        yield (
            f"Fewer than {_ADVISED_EVENTS} patients have the event, or fewer are without it. The "
            "figures are imprecise, and their intervals are only approximate."
        )


def scored_rows(result: "Validation") -> str:
    """Which rows were scored, as a phrase."""
    others = [site for site in result.sites if site not in result.training_sites]
    if result.scored_on == "other sites":
        return "patients at sites that did not train the model"
    if result.scored_on == "held-out rows":
        held = "patients who were kept back at random from the model's training"
    else:
        held = "training rows, which are patients at sites that trained the model"
    return f"{held}, and patients at sites that did not train it" if others else held


def rounding(result: "Validation") -> str:
    if result.exact:
        return f"none (exact): counts as they are, and figures to {EXACT.steps[0]:g}"
    return f"counts to the nearest {ROUNDED_TO}, and withheld up to {WITHHELD_UP_TO}"


def how_rounded(result: "Validation") -> str:
    if result.exact:
        return "With each site's consent, no count was rounded or withheld."
    return (
        f"Counts up to {WITHHELD_UP_TO} were withheld, and the others rounded to the nearest "
        f"{ROUNDED_TO}. Standard errors were rounded to within 5%, and each estimate to a step of "
        f"at most half its standard error, or of {ROUNDED.steps[0]:g} if that is more."
    )


def notes(result: "Validation", populations: Sequence[Record]) -> Iterator[str]:
    yield INTERVALS
    yield (
        "An AUC of 0.5 is chance, and 1 is perfect ranking. A lower Brier score is better. A "
        "calibration slope below 1 means that the risks are too extreme. A calibration intercept "
        "above 0 means that they are too low on average."
    )
    yield f"{how_rounded(result)} {_GRID}"
    yield from caveats(result, populations, _requirement(exact=result.exact))


def caveats(result: "Validation", populations: Sequence[Record], requirement: str) -> Iterator[str]:
    if any(not each["enough_rows"] for each in populations):
        yield f'"Too few": a figure needs {requirement}.'
    fits = ("calibration_slope", "calibration_intercept")
    if any(each["enough_rows"] and each[fit] is None for each in populations for fit in fits):
        yield (
            '"Not estimable": the fit did not converge, or its standard error is above 2. This '
            "happens when the risks hardly vary, or separate the outcomes completely."
        )
    if result.by_site:
        yield "A site's counts are not given, but the width of its intervals hints at its size."
    if result.model_privacy:
        yield (
            f"These figures have no noise. The model's epsilon of "
            f"{result.model_privacy['epsilon']:g} does not cover them."
        )


def what_was_scored(result: "Validation") -> str:
    sites = f"{len(result.sites)} sites" if len(result.sites) > 1 else "one site"
    cohort = f", restricted to those whose {result.cohort}" if result.cohort else ""
    return (
        f'We validated the model {result.model} for the event "{result.event_text}" at {sites}, '
        f"on {scored_rows(result)}{cohort}."
    )


def subgroup_methods(result: "Validation") -> Iterator[str]:
    if result.by:
        yield f"We repeated this within each value of {result.by_title}."
    if result.by_site:
        yield "With their consent, we also estimated the four figures at each site."


def methods(result: "Validation") -> str:
    sentences = [
        what_was_scored(result),
        "Patients with no recorded outcome were left out, and missing predictors were "
        "marginalised by the model.",
        ON_SHARES,
        "We estimated the AUC with DeLong's variance, the Brier score, and the calibration slope "
        "and intercept (the latter with the slope held at 1) by logistic regression on the "
        "predicted log-odds, each with a 95% Wald interval that treats patients as independent.",
        "We compared observed and predicted risks in up to ten groups of about equal size, with "
        "Wilson intervals, and assessed net benefit by a decision curve.",
        *subgroup_methods(result),
    ]
    return " ".join([*sentences, _GRID, how_rounded(result)])
