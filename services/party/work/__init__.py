"""A party's part in each kind of job of `services.jobs`: a class with one method for each stage."""

from services.party.work.base import SiteJob
from services.party.work.resharing import Resharing
from services.party.work.training import Training

WORK: dict[str, type[SiteJob]] = {"train": Training, "reshare": Resharing}
