"""What a cohort adds to a job of any kind: checks of its conditions, and a floor on its size."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import takewhile

from fedspn.base.cohorts import Cohort
from fedspn.base.errors import InputError
from fedspn.base.offers import offered_schema
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.dataset_pb2 import DatasetOffer
from services.jobs.openings import Audience, Opening, Protection
from services.jobs.steps import Step

COHORT_FLOOR = Opening(
    "cohort floor",
    "whether all sites together have as many patients in the cohort as the strictest site requires",
    Audience.OPERATORS,
    Protection.ROUNDING,
)


def with_floor(steps: Sequence[Step]) -> list[Step]:
    """Adds the check of the cohort's size, after the steps in which each site works alone.

    No holder computes anything else until that check has passed.
    """
    local = list(takewhile(lambda step: not step.on_shares, steps))
    floor = Step(pb.STAGE_COHORT, (local[-1].stage,), opens=(COHORT_FLOOR,))
    later = [
        replace(step, after=(*step.after, floor.stage)) if step.on_shares else step
        for step in steps[len(local) :]
    ]
    return [*local, floor, *later]


def offered_cohort(offer: DatasetOffer, where: Sequence[str]) -> Cohort:
    """Raises InputError for a condition that is wrong, or is on a column that is withheld."""
    cohort = Cohort.of(offered_schema(offer), where)
    if withheld := [name for name in cohort.columns if name in offer.withheld]:
        raise InputError(f"the column {withheld[0]!r} is withheld, so no condition may be on it")
    return cohort


def check_conditions(offers: Mapping[str, DatasetOffer], where: Sequence[str]) -> None:
    """Raises InputError unless the conditions are valid, and mean the same, at all these sites."""
    problems, meanings = dict[str, str](), dict[object, str]()
    for site, offer in offers.items():
        try:
            conditions = offered_cohort(offer, where).conditions
        except InputError as error:
            problems[site] = str(error)
        else:
            meanings.setdefault(tuple((c.position, c.values) for c in conditions), site)
    if problems:
        site, problem = next(iter(problems.items()))
        is_everywhere = list(problems.values()) == [problem] * len(offers)
        raise InputError(problem if is_everywhere else f"at site {site}, {problem}")
    if len(meanings) > 1:
        one, other, *_ = meanings.values()
        raise InputError(
            f"the conditions mean one thing at {one} and another at {other}, whose titles or "
            "labels differ; use the names and values that `fedspn datasets` shows"
        )
