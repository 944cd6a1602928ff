"""A whole training: what each site works out alone, and the float twin of what follows."""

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
    """All that a site needs for the rest of a job. No two parts have a field of one name."""

    fit: SiteFit | Sample
    holdout: Holdout
    parabola: QuadraticApproximation | None = None
    check: SiteCheck | None = None


def fit_site(plan: Plan, site: int, codes: Codes, terms: FitLimits | None = None) -> Prepared:
    terms = terms or FitLimits()
    codes, holdout = split(codes, plan.options.holdout, terms, plan.holdout_rows)
    parabola = check = None
    if plan.outcome:
        parabola = regression.parabola(plan.outcome, codes, plan.sampled_rows, terms.checkpoint)
        check = site_check.prepare(plan.outcome, codes, plan.sampled_rows, terms.checkpoint)
    return Prepared(plan.method.fit(plan, site, codes, terms), holdout, parabola, check)


def pool(plan: Plan, sites: Sequence[Prepared]) -> Parameters:
    """The reference for tests and quality sweeps. It gives no privacy."""
    density = plan.method.pool(plan, [site.fit for site in sites])
    if plan.outcome is None:
        return density
    parabolas = [site.parabola for site in sites if site.parabola]
    return fold(plan.outcome, density, regression.pool(plan.outcome, parabolas))
