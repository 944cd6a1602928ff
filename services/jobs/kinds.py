"""The kinds of job. A party does its part of each in `services.party.work`, by the kind's name."""

from functools import partial

from fedspn.base.errors import InputError
from fedspn.base.wire.manifests import options_from, training_kind
from fedspn.v1 import job_pb2 as pb
from services.jobs.steps import Holders, Kind, Stage, Step
from spn import validation

_CHECK = Step(pb.STAGE_CHECK, on_shares=False)
_FIT = Step(pb.STAGE_FIT, (pb.STAGE_CHECK,), holders="none", on_shares=False)
_SCORE = "To every member: the mean log-density of all sites' held-out rows together."
_VALIDATION = (
    f"To every member, for all sites' held-out rows together: the AUC to {validation.AUC_STEP}, "
    f"the Brier score to {validation.BRIER_STEP}, and a calibration table with groups of at least "
    f"{validation.FEWEST_ROWS} rows and counts to the nearest {validation.COUNT_STEP}."
)


def _storing(*results: Stage) -> list[Step]:
    return [
        Step(pb.STAGE_STORE, results, on_shares=False),
        Step(pb.STAGE_PUBLISH, (pb.STAGE_STORE,), on_shares=False),
    ]


def _training(request: pb.JobRequest) -> list[Step]:
    options, fitted = options_from(request.options), (pb.STAGE_FIT,)
    if request.kind != training_kind(options):
        raise InputError("the job's kind does not match its options")
    holders: Holders = "quorum" if options.outcome or options.method == "joint" else "all"
    step = partial(Step, holders=holders)
    steps = [step(pb.STAGE_LEAVES, fitted), step(pb.STAGE_WEIGHTS, fitted)]
    if options.method == "joint":
        steps = [step(pb.STAGE_EM, fitted, parts=options.most_iterations)]
    results = tuple(each.stage for each in steps)
    if options.outcome:
        steps.append(step(pb.STAGE_REGRESSION, fitted))
        steps.append(step(pb.STAGE_FOLD, (*results, pb.STAGE_REGRESSION), sites=False))
        results = (pb.STAGE_FOLD,)
    if options.holdout:
        scoring = [step(pb.STAGE_HOLDOUT, results, opens=_SCORE)]
        if options.outcome:
            scoring.append(step(pb.STAGE_VALIDATION, results, opens=_VALIDATION))
        steps, results = steps + scoring, tuple(each.stage for each in scoring)
    return [_CHECK, _FIT, *steps, *_storing(*results)]


def _resharing(request: pb.JobRequest) -> list[Step]:
    reshare = Step(pb.STAGE_RESHARE, (pb.STAGE_CHECK,), sites=False)
    return [_CHECK, reshare, *_storing(pb.STAGE_RESHARE)]


KINDS = {
    pb.JOB_KIND_TRAIN: Kind("train", "train", _training),
    pb.JOB_KIND_OUTCOME_TRAIN: Kind("train", "train", _training),
    pb.JOB_KIND_RESHARE: Kind("reshare", "refresh", _resharing, reads_data=False),
}


def kind_of(request: pb.JobRequest) -> Kind:
    if request.kind not in KINDS:
        raise InputError("the job is of an unknown kind")
    return KINDS[request.kind]


def steps_of(request: pb.JobRequest) -> dict[Stage, Step]:
    return {step.stage: step for step in kind_of(request).steps(request)}
