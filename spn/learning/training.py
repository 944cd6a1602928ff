"""A whole training: each site's local work, and the cleartext reference of the pooling."""

from collections.abc import Sequence
from dataclasses import dataclass

from spn.encoding import Codes
from spn.learning.holdout import Holdout, split
from spn.learning.local_em import FitLimits, SiteFit
from spn.learning.methods.joint import Sample
from spn.learning.plan import Plan
from spn.model.circuit import Parameters
from spn.outcome import regression, site_check
from spn.outcome.regression import QuadraticApproximation
from spn.outcome.site_check import SiteCheck
from spn.outcome.tilting import fold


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
    return Prepared(plan.method.fit(plan, site, codes, limits), holdout, approximation, check)


def pool(plan: Plan, sites: Sequence[Prepared]) -> Parameters:
    """Combine the sites' local results into the parameters of `plan.circuit`, in cleartext.

    This is the reference for tests and benchmarks. It gives no privacy.
    """
    base_model = plan.method.pool(plan, [site.fit for site in sites])
    if plan.outcome is None:
        return base_model
    approximations = [site.parabola for site in sites if site.parabola]
    return fold(plan.outcome, base_model, regression.pool(plan.outcome, approximations))
