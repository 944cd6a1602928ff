"""How a new model's schema comes to say which columns are withheld, or are no predictors."""

from collections.abc import Iterator, Sequence

from fedspn.base.errors import InputError
from fedspn.base.wire.manifests import schema_from
from fedspn.v1.dataset_pb2 import DatasetOffer
from fedspn.v1.job_pb2 import JobSpec
from services.jobs.participants import MAKES_CHECKS
from spn.schema import Schema
from spn.unused_columns import left_out, marked, non_predictors


def _non_predictor_names(schema: Schema) -> list[str]:
    return [schema.names[position] for position in non_predictors(schema)]


def marked_schema(schema: Schema, offers: Sequence[DatasetOffer], outcome: str) -> Schema:
    """A column is withheld if every site withholds it, and is no predictor if any site says so.

    Raises InputError if that leaves nothing to learn.
    """
    withheld, barred = set(range(len(schema.fields))), set[int]()
    for offer in offers:
        own = schema_from(offer.schema_json)
        places = dict(zip(own.positions_of(schema), range(len(schema.fields)), strict=True))
        withheld &= {place for at, place in places.items() if own.names[at] in offer.withheld}
        barred |= {place for at, place in places.items() if not own.fields[at].predictor}
    result = marked(schema, withheld, barred)
    if outcome and schema.position(outcome) in withheld:
        raise InputError(f"every site withholds the outcome {outcome!r}")
    unused = left_out(result, outcome)
    if len(unused) == len(schema.fields):
        raise InputError("every site withholds all of the job's columns")
    if outcome and unused and len(unused) == len(schema.fields) - 1:
        raise InputError(
            f"there is nothing to predict {outcome!r} from: every other column is withheld, or "
            "has `predictor: false`"
        )
    return result


def objections_to_marks(own: Schema, spec: JobSpec) -> Iterator[str]:
    """Why a site must refuse a training that could use a column as a predictor against its wish.

    `own` has the job's columns, as the site's schema describes them.
    """
    job_schema = schema_from(spec.schema_json)
    for position in non_predictors(own):
        if job_schema.fields[position].predictor:
            yield (
                f"its schema says that {own.names[position]!r} is no predictor, and the job's "
                "does not; the coordinator must be upgraded"
            )
    if (names := _non_predictor_names(job_schema)) and spec.revision < MAKES_CHECKS:
        yield f"{names[0]!r} is no predictor, so the coordinator and every party must be upgraded"
