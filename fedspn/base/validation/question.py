"""What a request asks of a model. The SDK, the coordinator and every party read it alike."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Self

from fedspn.base.asked import event_asked, require_times, times_asked
from fedspn.base.cohorts import cohort_words
from fedspn.base.errors import InputError
from fedspn.base.events import Event
from fedspn.base.model_records import model_record
from fedspn.base.schemas.lookup import column_position
from fedspn.base.schemas.titles import column_title, titled_position
from fedspn.base.survival.request import follow_up_spec
from fedspn.base.survival.score_records import scored_times
from fedspn.base.wire.manifests import reference_text, schema_from
from fedspn.base.wire.options import read_options
from fedspn.v1.job_pb2 import JobRequest
from fedspn.v1.model_pb2 import Manifest
from spn.options.validate import ValidateOptions
from spn.schema import Schema
from spn.survival.follow_up import FollowUpSpec
from spn.validation.design import MAX_SUBGROUPS, Design
from spn.validation.timed import MAX_SCORED, MAX_TIMES, TimedDesign

RESULT_FORMAT, TIMED_RESULT_FORMAT = 1, 2
_MOST_VALUES_LISTED = 30


def options_of_request(request: JobRequest) -> ValidateOptions:
    """Raises InputError if they are invalid, or contradict each other."""
    options = read_options(ValidateOptions, request.options)
    if options.by_site and request.by:
        raise InputError("give --by or --by-site, not both")
    return options


def _times(model: Manifest, schema: Schema, options: ValidateOptions) -> tuple[float, ...]:
    """There are none unless it is a survival model, which can be scored in no other way."""
    if not (model.options.time or options.at):
        return ()
    info = model_record(model)
    known, asked = require_times(info), options.at or None
    event = event_asked(info, schema, options.target or info.outcome, options.event)
    times_asked(info, event, asked or known.usual)  # refuses another target or event
    if len(times := scored_times(known, asked)) > MAX_TIMES:
        raise InputError(f"one validation takes at most {MAX_TIMES} times")
    return times


def _event(model: Manifest, schema: Schema, options: ValidateOptions) -> Event:
    outcome = model.options.outcome
    if not (target := options.target or outcome):
        raise InputError(f"{reference_text(model)} has no outcome; name a column with --target")
    titled_position(schema_from(model.schema_json), target)  # raises if the model lacks it
    given = options.event
    if given is None and model.options.HasField("event"):
        is_outcome = titled_position(schema, target) == schema.position(outcome)
        given = model.options.event if is_outcome else None
    event = Event.of(schema, target, given)
    if reason := model_record(model).unused_columns.get(event.column.name):
        raise InputError(f"the model knows nothing of {column_title(event.column)}, as {reason}")
    values = event.column.texts
    if len(values) < 2 or len(schema_from(model.schema_json).fields) < 2:
        raise InputError("a target needs two or more values, and a column to predict it from")
    if len(event.codes) > 1:
        raise InputError(
            f"{event.column.name!r} has {len(values)} values; say with --event whose risk is "
            f"meant: {', '.join(values[:_MOST_VALUES_LISTED])}"
        )
    return event


@dataclass(frozen=True)
class Question:
    model: Manifest
    schema: Schema
    """The job's. It has the model's columns, and may have that of the subgroups as well."""
    options: ValidateOptions
    event: Event
    by: int | None
    """The position of the column whose values are the subgroups. Its empty cells are one more."""
    follow_up: FollowUpSpec | None = None
    """Of a survival model, under `schema`."""
    times: tuple[float, ...] = ()

    @classmethod
    def of(cls, request: JobRequest, model: Manifest, schema_json: str) -> Self:
        """Raises InputError if the request does not fit the model."""
        options, schema = options_of_request(request), schema_from(schema_json)
        follow_up, times = None, _times(model, schema, options)
        if times:
            follow_up = follow_up_spec(schema, model.options)
            event = Event(schema.fields[follow_up.outcome], follow_up.outcome, follow_up.event)
        else:
            event = _event(model, schema, options)
        by = column_position(schema, request.by) if request.by else None
        if by == event.position:
            raise InputError("--by cannot be the target: each subgroup would have only one outcome")
        if follow_up and by == follow_up.time:
            raise InputError("--by cannot be the time: subgroups must be known before follow-up")
        if by is not None and schema.sizes[by] >= MAX_SUBGROUPS:
            raise InputError(f"--by takes a column with fewer than {MAX_SUBGROUPS} values")
        return cls(model, schema, options, event, by, follow_up, times)

    @property
    def model_columns(self) -> list[int]:
        """Their positions in `schema`."""
        return self.schema.positions_of(schema_from(self.model.schema_json))

    def in_words(self, where: Sequence[str]) -> list[str]:
        """Each condition, for people."""
        return [cohort_words(self.schema, [text]) for text in where]

    def training_sites(self, sites: Sequence[str]) -> list[str]:
        return [site for site in sites if site in self.model.trained_by]

    def check_sites(self, sites: Sequence[str]) -> None:
        """Raises InputError if it cannot be asked of these sites."""
        if self.options.by_site and len(sites) > MAX_SUBGROUPS:
            raise InputError(f"--by-site takes at most {MAX_SUBGROUPS} sites; choose with --sites")
        if (design := self.design(sites)).populations * len(self.times) > MAX_SCORED:
            raise InputError(
                f"{design.subgroups} subgroups leave room for {MAX_SCORED // design.populations} "
                "times in one validation; give fewer with --at"
            )
        if self.options.held_out and self.training_sites(sites) and not self.model.options.holdout:
            raise InputError(
                f"{reference_text(self.model)} was trained without --holdout, so no rows were kept "
                "back; train it again with one, or choose other sites with --sites"
            )

    def design(self, sites: Sequence[str]) -> Design:
        schema, outcome, subgroups = self.schema, self.model.options.outcome, 0
        if self.options.by_site:
            subgroups = len(sites)
        elif self.by is not None:
            subgroups = schema.sizes[self.by] + 1
        design = Design(
            schema_from(self.model.schema_json).sizes,
            self.model_columns.index(self.event.position),
            int(self.event.codes[0]),
            target_is_outcome=bool(outcome) and schema.position(outcome) == self.event.position,
            subgroups=subgroups,
            by_site=self.options.by_site,
            exact=self.options.exact,
        )
        if (spec := self.follow_up) is None:
            return design
        columns = tuple(map(self.model_columns.index, spec.columns))
        return TimedDesign(
            **asdict(design), times=self.times, edges=spec.edges, follow_up_columns=columns
        )
