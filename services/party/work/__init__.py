"""A party's part in each kind of job of `services.jobs`: a class with one method for each stage."""

from fedspn.v1 import job_pb2 as pb
from services.party.work.base import PartyJob
from services.party.work.private_training import PrivateTraining
from services.party.work.resharing import Resharing
from services.party.work.tabulating import Tabulating
from services.party.work.training import Training

WORK: dict[int, type[PartyJob]] = {
    pb.JOB_KIND_TRAIN: Training,
    pb.JOB_KIND_STRICT_TRAIN: Training,
    pb.JOB_KIND_PRIVATE_TRAIN: PrivateTraining,
    pb.JOB_KIND_TABULATE: Tabulating,
    pb.JOB_KIND_RESHARE: Resharing,
    pb.JOB_KIND_STRICT_RESHARE: Resharing,
}
