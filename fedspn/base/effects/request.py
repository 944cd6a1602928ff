"""From a regression's options and a schema to its design. Every mistake is an InputError."""

from statistics import median

from fedspn.base.cohorts import ruled_out_values
from fedspn.base.errors import InputError
from fedspn.base.events import Event, choices_text
from fedspn.base.schemas.lookup import column_position
from fedspn.base.survival.request import follow_up_spec
from spn.effects.design import MOST_COEFFICIENTS, Design, Term
from spn.options.regress import RegressOptions
from spn.schema import Column, Schema
from spn.survival.follow_up import FollowUpSpec


def _position(schema: Schema, name: str) -> int:
    return column_position(schema, name, "the schema")


def _first_centre(column: Column) -> float:
    """The middle of its bin edges or its values. Raises InputError if it holds no numbers."""
    if column.type not in ("integer", "number"):
        raise InputError(
            f"the column {column.name!r} holds no numbers, so it can be neither linear nor the "
            "outcome of a mean difference"
        )
    return float(median(column.bins or [int(value) for value in column.values]))


def _event(schema: Schema, outcome: Column, options: RegressOptions) -> int | None:
    if options.measure == "mean-difference":
        return None
    codes = Event.of(schema, outcome.name, options.event).codes
    if len(outcome.values) < 2:
        raise InputError(f"the outcome {outcome.name!r} has only one value")
    if len(codes) > 1:
        other = ", or use the measure mean-difference" if outcome.type != "string" else ""
        raise InputError(
            f"the outcome {outcome.name!r} has {len(outcome.values)} values; "
            f"name one as the event ({choices_text(outcome)}){other}"
        )
    return int(codes[0])


def named_predictors(options: RegressOptions) -> list[str]:
    """The columns that other options name, which `columns` need not list."""
    pair = (options.interaction or "").split(":")
    return [*(options.linear or ()), *(pair if len(pair) == 2 else ()), *(options.reference or {})]


def _predictors(
    schema: Schema, outcome: int, follow_up: FollowUpSpec | None, options: RegressOptions
) -> list[int]:
    """The time never is one. The entry is known from the start, so it is one if it is named."""
    entry, time = (follow_up.entry, follow_up.time) if follow_up else (None, None)
    every = [name for position, name in enumerate(schema.names) if position != entry]
    names = *(options.columns or every), *named_predictors(options)
    named = dict.fromkeys(_position(schema, name) for name in names)
    if not (positions := [position for position in named if position not in (outcome, time)]):
        raise InputError("a regression needs at least one column beside its outcome")
    return positions


def _predictor(schema: Schema, predictors: list[int], name: str, role: str) -> int:
    if (position := _position(schema, name)) not in predictors:
        raise InputError(
            f"{schema.names[position]!r} is named {role}, but has no effect to estimate: "
            "it is the outcome or its time, or is not among the columns"
        )
    return position


def _references(
    schema: Schema, predictors: list[int], linear: set[int], options: RegressOptions
) -> dict[int, int]:
    """For each predictor: the value that is named, or else the first that the cohort allows."""
    references: dict[int, int] = {}
    for name, value in (options.reference or {}).items():
        position = _predictor(schema, predictors, name, "with a reference value")
        column = schema.fields[position]
        if position in linear:
            raise InputError(f"the column {column.name!r} is linear, so it has no reference value")
        try:
            code = int(Event.of(schema, column.name, value).codes[0])
        except InputError:
            raise InputError(
                f"the reference {value[:80]!r} is not a value of {column.name!r}; "
                f"choose one of: {choices_text(column)}"
            ) from None
        if references.setdefault(position, code) != code:
            raise InputError(f"{column.name!r} is given two reference values; give one")
    ruled_out = ruled_out_values(schema, options.where or ())
    for position in set(predictors) - linear:
        allowed = (c for c in range(schema.sizes[position]) if (position, c) not in ruled_out)
        references.setdefault(position, next(allowed, 0))
    return references


def _interaction(
    schema: Schema, predictors: list[int], linear: set[int], text: str
) -> tuple[int, int]:
    """A column's name may itself hold a colon."""
    splits = [(text[:at], text[at + 1 :]) for at, letter in enumerate(text) if letter == ":"]
    known = [pair for pair in splits if all(schema.position(name) is not None for name in pair)]
    if not known and len(splits) != 1:
        raise InputError("an interaction is two columns, as in treatment:sex")
    varying, within = (
        _predictor(schema, predictors, name, "in the interaction") for name in (known or splits)[0]
    )
    if varying == within:
        raise InputError("an interaction needs two different columns")
    if within in linear:
        raise InputError(
            f"an interaction gives effects within each value of {schema.names[within]!r}, so that "
            "column cannot be linear; swap the two, or use its bins"
        )
    return predictors.index(varying), predictors.index(within)


def design_of(schema: Schema, options: RegressOptions) -> Design:
    assert options.outcome is not None
    outcome = _position(schema, options.outcome)
    follow_up = follow_up_spec(schema, options) if options.time else None
    event = follow_up.event if follow_up else _event(schema, schema.fields[outcome], options)
    predictors = _predictors(schema, outcome, follow_up, options)
    linear = {_predictor(schema, predictors, name, "as linear") for name in options.linear or ()}
    references = _references(schema, predictors, linear, options)
    terms = tuple(
        Term(
            position,
            1 if position in linear else schema.sizes[position],
            linear=position in linear,
            missing_level=options.missing == "category",
            reference=references.get(position, 0),
        )
        for position in predictors
    )
    for term in terms:
        if not term.coefficients:
            name = schema.names[term.position]
            raise InputError(f"the column {name!r} has only one value, so leave it out")
    numeric = sorted(linear if event is not None else {outcome, *linear})
    interaction = None
    if options.interaction:
        interaction = _interaction(schema, predictors, linear, options.interaction)
    design = Design(
        "hazard-ratio" if follow_up else options.measure,
        outcome,
        event,
        terms,
        {position: _first_centre(schema.fields[position]) for position in numeric},
        interaction,
        by_site=options.strata == "site",
        exact=options.exact,
        follow_up=follow_up,
    )
    if design.intervals > MOST_COEFFICIENTS:
        raise InputError(
            f"{options.time!r} makes {design.intervals} intervals, and the limit of a regression "
            f"is {MOST_COEFFICIENTS}; give it fewer bins"
        )
    if design.coefficients > MOST_COEFFICIENTS:
        baseline = len(design.baseline_places)
        among = f", {baseline} of them for the time's intervals" if baseline else ""
        raise InputError(
            f"the regression has {design.coefficients} coefficients{among}, and the limit is "
            f"{MOST_COEFFICIENTS}; choose fewer columns, or make some linear"
        )
    return design
