"""What people are told of a regression: its names, notes, warnings and methods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fedspn.base.effects import hazard_wording
from fedspn.base.schemas.titles import column_title, value_labels
from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.effects.design import SMALL_SITE_ROWS, Design
from spn.effects.estimates import Estimate, Fit, Status, WaldTest
from spn.schema import Column, Schema

MISSING_VALUE = "(missing)"
ROUNDING = (
    f"counts to the nearest {ROUNDED_TO}, standard errors to about 9%, and each estimate to a "
    "quarter of its standard error"
)
_MODELS = {
    "odds-ratio": "logistic regression",
    "risk-ratio": "Poisson regression with robust (HC0) standard errors",
    "risk-difference": "linear regression of the binary outcome with robust (HC0) standard errors",
    "mean-difference": "linear regression with robust (HC0) standard errors",
}
_FEW_FOR_A_COEFFICIENT, _MANY_LEFT_OUT, _MOST_NAMED = 10, 0.1, 12


@dataclass(frozen=True)
class Names:
    """Of a design's terms and their levels."""

    schema: Schema
    design: Design

    def column(self, term: int) -> Column:
        return self.schema.fields[self.design.terms[term].position]

    def title(self, term: int) -> str:
        return column_title(self.column(term))

    def value(self, term: int, level: int) -> str | None:
        """As files spell it. None for a linear column's slope."""
        if level == self.design.terms[term].values:
            return MISSING_VALUE
        return None if self.design.terms[term].linear else self.column(term).texts[level]

    def label(self, term: int, level: int) -> str:
        if level == self.design.terms[term].values:
            return MISSING_VALUE
        if self.design.terms[term].linear:
            return "per unit"
        return value_labels(self.column(term))[level]

    def level(self, term: int, level: int) -> str:
        if self.value(term, level) is None:
            return self.title(term)
        return f"{self.title(term)} = {self.label(term, level)}"

    @property
    def outcome(self) -> str:
        column, event = self.schema.fields[self.design.outcome], self.design.event
        if event is None:
            return column_title(column)
        return f"{column_title(column)} = {value_labels(column)[event]}"


def measure_name(measure: str) -> str:
    return measure.replace("-", " ").capitalize()


def _measures(design: Design) -> str:
    if hazard_wording.has_competing_events(design):
        return "Cause-specific hazard ratios"
    return f"{measure_name(design.measure)}s"


def title(names: Names) -> str:
    design = names.design
    name = _measures(design)
    if len(design.terms) > 1 or design.by_site:
        name = f"Adjusted {name.lower()}"
    return f"{name} for {names.outcome}"


def subgroup(names: Names, fit: Fit, estimate: Estimate) -> str | None:
    """The patients for whom an effect holds, if an interaction limits it."""
    if not names.design.interaction:
        return None
    varying, other = names.design.interaction
    if estimate.within is not None:
        return names.level(other, estimate.within)
    if estimate.term != other:
        return None
    if fit.centre is not None:
        return f"{names.title(varying)} = {fit.centre:.10g}"
    bases = (e.level for e in fit.estimates if e.term == varying and e.status == "reference")
    return names.level(varying, next(bases, names.design.terms[varying].reference))


def joint_test_title(names: Names, test: WaldTest) -> str:
    name = names.title(test.term)
    if not names.design.interaction:
        return name
    varying, other = names.design.interaction
    if test.of_interaction:
        return f"Interaction of {name} with {names.title(other)}"
    if test.term == varying:
        return f"{name}, in any subgroup"
    return f"{name}, at the baseline of {names.title(varying)}" if test.term == other else name


def _listed(items: list[str]) -> str:
    more = f"; and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return "; ".join(items[:_MOST_NAMED]) + more


def _with_status(names: Names, fit: Fit, status: Status) -> str:
    """A subgroup is named only if that tells more than the values by themselves."""
    matching = [each for each in fit.estimates if each.status == status]
    elsewhere = {(each.term, each.level) for each in fit.estimates if each.status != status}
    whole = {(each.term, each.level) for each in matching} - elsewhere
    other = names.design.interaction[1] if names.design.interaction else None
    found = []
    for each in matching:
        name = names.level(each.term, each.level)
        if (each.term, each.level) in whole:
            found.append(name)
        elif status != "rare" or (other, each.within) not in whole:
            found.append(f"{name} where {subgroup(names, fit, each)}")
    return _listed(list(dict.fromkeys(found)))


def _rarity(design: Design) -> str:
    """What makes a value too rare for an estimate."""
    if design.event is None:
        return f"fewer than {design.too_few + 1} patients"
    if design.follow_up:
        return "no events" if design.exact else f"{WITHHELD_UP_TO} or fewer events"
    if design.exact:
        return "no events or no non-events"
    return f"{WITHHELD_UP_TO} or fewer events or non-events"


def _failure(names: Names, fit: Fit) -> Iterator[str]:
    design = names.design
    within = ", counting only the sites at which the outcome varies" if design.by_site else ""
    if fit.failure == "too few" and design.follow_up:
        yield (
            f"There are no estimates: once incomplete rows and rare values are left out, the model "
            f"or one of its values has {_rarity(design)}. Check that {names.outcome} is the "
            "event, or use fewer columns, wider bins or a larger cohort."
        )
    elif fit.failure == "not converged" and design.follow_up:
        moving = _with_status(names, fit, "diverging") or "the baseline hazard"
        yield (
            f"There are no estimates, as the fit did not converge for: {moving}. Usually some "
            "patients all have the event before any of the others do, or a number or a time has "
            "extreme values. Leave those columns out, or use bins in place of a linear effect."
        )
    elif fit.failure == "too few":
        yield (
            f"There are no estimates: once incomplete rows and rare values are left out, the model "
            f"or one of its values has {_rarity(design)}{within}. Use fewer columns, wider bins or "
            "a larger cohort. A column that decides the outcome by itself also has this effect."
        )
    elif fit.failure == "flat outcome":
        yield (
            f"There are no estimates: {names.outcome} is constant, or a handful of patients "
            "account for nearly all of its spread. Check it for codes such as 9999."
        )
    elif fit.failure == "not converged":
        moving = _with_status(names, fit, "diverging") or "the intercept"
        yield (
            f"There are no estimates, as the fit did not converge for: {moving}. Usually columns "
            "predict the outcome perfectly for some patients (separation), or a number has "
            "extreme values. Leave those columns out, or use bins in place of a linear effect."
        )


def _without_estimates(names: Names, fit: Fit) -> Iterator[str]:
    design = names.design
    rare = _with_status(names, fit, "rare")
    if rare and design.exact and not (fit.counts.rare_value or fit.failure):
        yield f"No patient in the model has these values, so they get no estimate: {rare}."
    elif rare:
        yield (
            f"Values that are absent or have {_rarity(design)} get no estimate, and any patients "
            f"with them were left out: {rare}."
        )
    if collinear := _with_status(names, fit, "collinear"):
        others = "The site and the other columns" if design.by_site else "The other columns"
        yield (
            f"{others} nearly determine these, so their own effects cannot be told apart: "
            f"{collinear}. Leave one such column out, or choose a more common reference value."
        )
    if flat := _with_status(names, fit, "flat"):
        yield (
            "These numbers are constant, or a handful of patients account for nearly all of their "
            f"spread, so nothing is adjusted for them: {flat}. Check them for codes such as 9999, "
            "or use their bins."
        )
    references = {each.term: each.level for each in fit.estimates if each.status == "reference"}
    for term, level in references.items():
        if level != (asked := design.terms[term].reference):
            yield (
                f"The reference {names.level(term, asked)} is absent or too rare, so "
                f"{names.label(term, level)} is the reference in its place."
            )


def warnings(names: Names, fit: Fit) -> Iterator[str]:
    yield from _failure(names, fit)
    yield from _without_estimates(names, fit)
    design, counts = names.design, fit.counts
    incomplete = counts.missing_outcome + counts.missing_value
    if (
        share := incomplete / max(incomplete + counts.used + counts.rare_value, 1)
    ) > _MANY_LEFT_OUT:
        why = "missing cells or no follow-up" if design.follow_up else "missing cells"
        yield (
            f"About {share:.0%} of the patients were left out for {why}, which can bias "
            "every estimate. That includes all patients of a site that lacks or withholds a column."
        )
    estimated = sum(each.status == "estimated" for each in fit.estimates)
    telling, what = counts.used, "patients"
    if design.follow_up:
        telling, what = counts.events, "events"
    elif design.event is not None:
        telling, what = min(counts.events, counts.used - counts.events), "events or non-events"
    if telling < _FEW_FOR_A_COEFFICIENT * estimated:
        yield (
            f"There are fewer than {_FEW_FOR_A_COEFFICIENT} {what} for each coefficient, so the "
            "estimates may be too extreme and the intervals unreliable."
        )


def notes(names: Names) -> Iterator[str]:
    design = names.design
    if len(design.terms) > 1:
        yield "Each effect is adjusted for the other columns. It need not be causal."
    if design.by_site:
        yield "Patients are compared only with others at the same site."
        if design.link != "identity":
            yield "A site with no events counts among the patients used, but moves no estimate."
    else:
        yield "Nothing is adjusted for the site. Where sites differ, `--strata site` does that."
    if design.measure == "odds-ratio":
        yield "Unless the event is rare, an odds ratio lies further from 1 than the risk ratio."
    if design.measure == "risk-difference":
        yield "A risk difference is a proportion: 0.05 is 5 percentage points."
    if any(term.linear for term in design.terms):
        yield (
            "A linear effect is for one more unit, and is taken to be the same at every value. "
            "A cell that gives only a range, such as <60, counts as missing."
        )
    if any(term.linear and term.missing_level for term in design.terms):
        yield f"A linear column's {MISSING_VALUE} is compared with a patient near its mean."
    if not design.exact:
        yield (
            "Intervals and p-values come from the rounded figures, so a p-value near 0.05 could be "
            "from about 0.025 to 0.09 without rounding."
        )


def methods(names: Names, fit: Fit, sites: int, where: Sequence[str]) -> str:
    design = names.design
    columns = [
        f"{names.title(number)} (linear)" if term.linear else names.title(number)
        for number, term in enumerate(design.terms)
    ]
    model = hazard_wording.model(design) if design.follow_up else _MODELS[design.measure]
    sentences = [
        f"{_measures(design)} for {names.outcome} were estimated by "
        f"{model} on {', '.join(columns)}, over the patients of {sites} "
        f"{'site' if sites == 1 else 'sites'}."
    ]
    if where:
        sentences.append(f"The cohort was the patients with {' and '.join(where)}.")
    if design.follow_up:
        sentences += hazard_wording.methods(names.schema, design, fit)
    if not design.by_site:
        sentences.append("The model did not adjust for the site.")
    elif not design.follow_up:
        small = "the conditional likelihood"
        if design.sandwich:
            small = "a degrees-of-freedom correction to their part of the variance"
        sentences.append(
            f"Each site had its own intercept, and sites of up to {SMALL_SITE_ROWS} patients used "
            f"{small}."
        )
    if design.interaction:
        varying, other = map(names.title, design.interaction)
        sentences.append(f"The effect of {varying} was estimated within each value of {other}.")
    if design.terms[0].missing_level:
        outcome = "outcome or no follow-up" if design.follow_up else "outcome"
        sentences.append(
            f"Patients with no {outcome} were left out, and other missing cells formed a category."
        )
    else:
        sentences.append("Patients with a missing cell in any of these columns were left out.")
    sentences.append(f"Patients were also left out if one of their values had {_rarity(design)}.")
    if collinear := _with_status(names, fit, "collinear"):
        sentences.append(f"Collinear terms were dropped or not reported ({collinear}).")
    if flat := _with_status(names, fit, "flat"):
        sentences.append(f"Numbers that hardly varied were dropped ({flat}).")
    sentences.append(
        "The model was fitted by Newton's method on secret-shared sums, so that no site's own sums "
        "were seen. Intervals (95%) and two-sided p-values are Wald's, with no correction for "
        "multiple testing."
    )
    if fit.failure:
        sentences.append("The fit gave no estimates.")
    elif not design.exact:
        sentences.append(f"To limit disclosure, results were rounded: {ROUNDING}.")
    return " ".join(sentences)
