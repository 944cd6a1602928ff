"""The tables and models that a site knows of, and which of them could be subtracted.

Data sets are never compared: the same patients may be in any of a site's, under any name.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from fedspn.v1.model_pb2 import Manifest
from services.steward import wording

_MOST_NAMED = 8


@dataclass(frozen=True)
class Release:
    """A model, a table or another result that a job has made, may have made, or will make."""

    job: str
    model: str
    """Empty unless it is a model."""
    noisy: bool
    sites: frozenset[str]
    """Empty for a job of release 0.1, which every party gave data to."""
    waiting: bool = False
    noun: str = "table"
    """What its kind of job calls it, unless it is a model."""
    stopped: str = ""
    """How its job was stopped, if it was: it may have opened something before that."""
    where: tuple[str, ...] = ()
    """The conditions of its cohort."""

    @classmethod
    def of_model(cls, manifest: Manifest) -> "Release":
        sites = frozenset(manifest.trained_by)
        noisy, where = manifest.HasField("privacy"), tuple(manifest.options.where)
        return cls(manifest.job_id, manifest.name, noisy, sites, where=where)

    def uses(self, site: str) -> bool:
        return not self.sites or site in self.sites

    @property
    def product(self) -> str:
        return "model" if self.model else self.noun

    @property
    def name(self) -> str:
        name = self.model or f"{self.product} {self.job[:8]}"
        status = "not finished" if self.waiting else self.stopped
        return f"{name} [{status}]" if status else name


def _named(releases: Sequence[Release]) -> str:
    """The latest first."""
    names = list(dict.fromkeys(release.name for release in reversed(releases)))
    shown = ", ".join(names[:_MOST_NAMED])
    return f"{shown} and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else shown


def _same_patients(new: Release, others: Sequence[Release]) -> Iterator[str]:
    """Of releases that all use this site's rows."""
    noisy = [other for other in others if other.noisy]
    exact = [other for other in others if not other.noisy]
    if new.noisy:
        if exact:
            yield wording.NOT_COVERED.format(_named(exact))
        return
    if alike := [other for other in exact if other.product == new.product]:
        sentence = wording.TWO_OF_A_KIND.get(new.product, wording.TWO_RESULTS)
        yield sentence.format(_named(alike))
    if unlike := [other for other in exact if other.product != new.product]:
        products = {new.product, *(other.product for other in unlike)}
        sentence = (
            wording.TABLE_AND_MODEL if products == {"table", "model"} else wording.TWO_RESULTS
        )
        yield sentence.format(_named(unlike))
    if noisy:
        retrains = new.model and not alike and any(other.model for other in noisy)
        sentence = wording.RETRAINS_AFTER_NOISE if retrains else wording.AFTER_NOISE
        yield sentence.format(_named(noisy))


def _one_site_apart(new: Release, others: Iterable[Release], me: str) -> Iterator[str]:
    """For each site that can be singled out, the latest release that does it, exact ones first."""
    found: dict[str, Release] = {}
    for other in sorted(others, key=lambda other: not other.noisy):
        odd = new.sites ^ other.sites
        if new.sites and other.sites and len(odd) == 1 and (new.uses(me) or other.uses(me)):
            found[min(odd)] = other
    for site, other in sorted(found.items()):
        sentence = wording.ONE_APART.format(job=other.job[:8], site=site)
        yield f"{sentence} {wording.BLURRED}" if new.noisy or other.noisy else sentence


def subtraction_warnings(new: Release, others: Sequence[Release], me: str) -> Iterator[str]:
    """What the approver at the site `me` should know of `new`. `others` has the oldest first."""
    if new.uses(me):
        yield from _same_patients(new, [other for other in others if other.uses(me)])
        if 0 < len(new.sites) < 3:
            yield wording.ALONE if len(new.sites) == 1 else wording.TWO_SITES
    yield from _one_site_apart(new, others, me)
