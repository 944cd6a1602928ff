"""A whole training: each site's local work, and the cleartext reference of the pooling."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spn.encoding import Codes
from spn.hazard import folding
from spn.hazard import regression as hazard_regression
from spn.hazard import site_check as hazard_check
from spn.hazard.regression import Patients, SiteHazards
from spn.hazard.support import SiteSupport, Support
from spn.learning import learned_stack
from spn.learning.frequencies import COMMON_FROM
from spn.learning.holdout import Holdout, choose, split
from spn.learning.learned_stack import SiteStructure
from spn.learning.local_em import FitLimits, SiteFit
from spn.learning.methods.joint import Sample
from spn.learning.plan import Plan
from spn.model.circuit import Parameters
from spn.outcome import frame_tilting, regression, site_check
from spn.outcome.regression import QuadraticApproximation
from spn.outcome.site_check import SiteCheck
from spn.outcome.tilting import fold
from spn.survival.follow_up import FollowUp, Mask


@dataclass(frozen=True, repr=False)
class Prepared:
    """The results of a site's local work, which are all that it needs for the rest of a job.

    The parts are stored together under their fields' names, so no two may share a field name.
    """

    fit: SiteFit | Sample
    holdout: Holdout
    parabola: QuadraticApproximation | None = None
    """The site's approximation of the outcome's log-likelihood, if there is an outcome."""
    check: SiteCheck | None = None
    hazards: SiteHazards | None = None
    """With `support`, in place of `parabola`, for a survival model."""
    support: SiteSupport | None = None
    structure: SiteStructure | None = None

    @property
    def weighted_rows(self) -> int:
        """How many rows the site's part of the mixture stands for."""
        return self.fit.table_rows if isinstance(self.fit, Sample) else self.fit.rows


def fit_site(plan: Plan, site: int, codes: Codes, terms: FitLimits | None = None) -> Prepared:
    """Split off the held-out rows of `codes`, and do the site's local work on the rest."""
    limits = terms or FitLimits()
    codes, holdout = split(codes, plan.options.holdout, limits, plan.holdout_rows)
    approximation = check = None
    if plan.outcome:
        approximation = regression.parabola(
            plan.outcome, codes, plan.sampled_rows, limits.checkpoint
        )
        check = site_check.prepare(plan.outcome, codes, plan.sampled_rows, limits.checkpoint)
    if site < len(plan.site_frames):
        fit, structure = learned_stack.fit(plan, site, codes, limits)
        return Prepared(fit, holdout, approximation, check, structure=structure)
    return Prepared(plan.method.fit(plan, site, codes, limits), holdout, approximation, check)


def fit_survival_site(
    plan: Plan,
    site: int,
    codes: Codes,
    follow_up: tuple[FollowUp, Mask],
    terms: FitLimits | None = None,
) -> Prepared:
    """`fit_site` for a survival model. `follow_up` is what `FollowUpSpec.read` gives.

    A row whose follow-up is not usable describes patients at entry, and nothing else.
    """
    layout, limits = plan.survival, terms or FitLimits()
    assert layout is not None
    kept, weight = choose(codes, plan.options.holdout, limits, plan.holdout_rows)
    times, is_usable = follow_up
    patients = Patients(codes[is_usable], times)[~kept[is_usable]]
    own = hazard_regression.fit_alone(layout, patients)
    fitted = hazard_regression.with_risk_strata(layout, own[layout.intervals :], codes[~kept])
    return Prepared(
        plan.method.fit(plan, site, fitted, limits),
        Holdout(layout.at_entry(codes[kept]), weight),
        check=hazard_check.prepare(layout, patients, plan.sampled_rows),
        hazards=hazard_regression.summarise(
            layout, patients, own, plan.sampled_rows, limits.checkpoint
        ),
        support=SiteSupport.of(layout, patients),
    )


def pooled_support(plan: Plan, sites: Sequence[Prepared]) -> Support:
    """The cleartext reference of what a survival model's training opens of the follow-up."""
    assert plan.survival is not None
    counts = np.sum([site.support.support_counts for site in sites if site.support], axis=0)
    return Support.read(plan.survival, (counts >= COMMON_FROM).tolist())


def pool(plan: Plan, sites: Sequence[Prepared]) -> Parameters:
    """Combine the sites' local results into the parameters of `plan.circuit`, in cleartext.

    This is the reference for tests and benchmarks. It gives no privacy.
    """
    fits: list[Any] = [site.fit for site in sites]
    if plan.frame:
        structures = [site.structure for site in sites if site.structure]
        base_model = learned_stack.pool(plan, fits, structures)
    else:
        base_model = plan.method.pool(plan, fits)
    if layout := plan.survival:
        hazards = [site.hazards for site in sites if site.hazards]
        fitted = hazard_regression.pool(layout, hazards, pooled_support(plan, sites).is_observed)
        return folding.fold(layout, base_model, fitted)
    if plan.outcome is None:
        return base_model
    approximations = [site.parabola for site in sites if site.parabola]
    pooled = regression.pool(plan.outcome, approximations)
    if plan.frame:
        return frame_tilting.fold(plan.outcome, plan.site_frames, base_model, pooled)
    return fold(plan.outcome, base_model, pooled)
