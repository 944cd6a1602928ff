"""The kinds of job. A party does its part of each in `services.party.work`."""

from functools import partial

from fedspn.base.errors import InputError
from fedspn.base.wire.manifests import check_model_name, check_terms, options_from, training_kind
from fedspn.v1 import job_pb2 as pb
from services.jobs.steps import Holders, JobKind, Stage, Step
from spn.disclosure import rounding
from spn.dp import schedule
from spn.learning import validation
from spn.learning.options import Options

_CHECK = Step(pb.STAGE_CHECK, on_shares=False)
_FIT = Step(pb.STAGE_FIT, (pb.STAGE_CHECK,), holders="none", on_shares=False)
_SCORE = "To every member: the mean log-density of all sites' held-out rows together."
_VALIDATION = (
    f"To every member, for all sites' held-out rows together: the AUC to {validation.AUC_STEP}, "
    f"the Brier score to {validation.BRIER_STEP}, and a calibration table with groups of at least "
    f"{validation.FEWEST_ROWS} rows and counts to the nearest {validation.COUNT_STEP}."
)


_SITE_CHECK = (
    "To each site alone: whether its own rows contradict the model's risks. To every member: "
    "whether any site's do, and not whose."
)


def _storing(*results: Stage) -> list[Step]:
    return [
        Step(pb.STAGE_STORE, results, on_shares=False),
        Step(pb.STAGE_PUBLISH, (pb.STAGE_STORE,), sites=False, on_shares=False),
    ]


def _training_options(request: pb.JobRequest) -> Options:
    options = options_from(request.options)
    if request.kind != training_kind(request) or request.by:
        raise InputError("the job's kind does not match its options")
    return options


def _noise_text(options: Options) -> str:
    return f"with noise for epsilon {options.epsilon:g} and delta {options.privacy_delta:g}"


def _private_training(request: pb.JobRequest) -> list[Step]:
    options = _training_options(request)
    opens = (
        f"To the holders and the sites: sums over all sites' rows, {_noise_text(options)}, the "
        "model that follows from them, and how many sites forbid its export. If none does, whoever "
        "may query the model may export it."
    )
    opens += " To every member: noisy scores of the held-out rows." * bool(options.holdout)
    parts = schedule.PARTS * len(schedule.measurements(options)) + 1
    measure = Step(pb.STAGE_MEASURE, (pb.STAGE_CHECK,), parts=parts, opens=opens)
    return [_CHECK, measure, *_storing(pb.STAGE_MEASURE)]


def _tabulating(request: pb.JobRequest) -> list[Step]:
    options = options_from(request.options)
    if options.model_fields_set - {"epsilon", "delta"} or request.model or request.queriers:
        raise InputError("the job's kind does not match its options")
    how = f"withheld up to {rounding.WITHHELD_UP_TO}, else to the nearest {rounding.ROUNDED_TO}"
    opens = (
        "To the holders, the coordinator and operators: how many of all sites' patients have each "
        f"value of each column{f', for each value of {request.by[:80]!r}' * bool(request.by)}, "
        f"{_noise_text(options) if options.epsilon else how}."
    )
    return [_CHECK, Step(pb.STAGE_COUNT, (pb.STAGE_CHECK,), parts=2, opens=opens)]


def _training(request: pb.JobRequest) -> list[Step]:
    options, fitted = _training_options(request), (pb.STAGE_FIT,)
    holders: Holders = "quorum" if options.outcome or options.method == "joint" else "all"
    step = partial(Step, holders=holders)
    steps = [step(pb.STAGE_LEAVES, fitted), step(pb.STAGE_WEIGHTS, fitted)]
    if options.method == "joint":
        steps = [step(pb.STAGE_EM, fitted, parts=options.most_iterations)]
    results = tuple(each.stage for each in steps)
    if options.outcome:
        steps.append(step(pb.STAGE_REGRESSION, fitted, opens=_SITE_CHECK))
        steps.append(step(pb.STAGE_FOLD, (*results, pb.STAGE_REGRESSION), sites=False))
        results = (pb.STAGE_FOLD,)
    if options.holdout:
        scoring = [step(pb.STAGE_HOLDOUT, results, opens=_SCORE)]
        if options.outcome:
            scoring.append(step(pb.STAGE_VALIDATION, results, opens=_VALIDATION))
        steps, results = steps + scoring, tuple(each.stage for each in scoring)
    return [_CHECK, _FIT, *steps, *_storing(*results)]


def _resharing(request: pb.JobRequest) -> list[Step]:
    if request.sites or bool(request.queriers) != (request.kind == pb.JOB_KIND_STRICT_RESHARE):
        raise InputError("the job's kind does not match its options")
    reshare = Step(pb.STAGE_RESHARE, (pb.STAGE_CHECK,))
    return [_CHECK, reshare, *_storing(pb.STAGE_RESHARE)]


KINDS = {
    pb.JOB_KIND_TRAIN: JobKind("train", "train", _training),
    pb.JOB_KIND_STRICT_TRAIN: JobKind("train", "train", _training),
    pb.JOB_KIND_PRIVATE_TRAIN: JobKind("train", "train", _private_training),
    pb.JOB_KIND_TABULATE: JobKind("tabulate", "tabulate", _tabulating, writes_model=False),
    pb.JOB_KIND_RESHARE: JobKind("reshare", "refresh", _resharing, reads_data=False),
    pb.JOB_KIND_STRICT_RESHARE: JobKind("reshare", "refresh", _resharing, reads_data=False),
}


def kind_of(request: pb.JobRequest) -> JobKind:
    if request.kind not in KINDS:
        raise InputError("the job is of an unknown kind")
    return KINDS[request.kind]


def steps_of(request: pb.JobRequest) -> dict[Stage, Step]:
    check_terms(request)
    return {step.stage: step for step in kind_of(request).steps(request)}


def subject(request: pb.JobRequest, version: int) -> str:
    """What a job makes, for logs."""
    if not kind_of(request).writes_model:
        return "a table"
    return f"{check_model_name(request.model)}@{version}"
