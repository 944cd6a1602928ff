"""`spn.hazard.site_check` on shares. It opens what `spn.secure.outcome.site_check` does."""

from smpc.protocols.inputs import Inputs
from smpc.session import Session
from smpc.shares import Shared
from spn.hazard.site_check import checked_outcome
from spn.learning.plan import Plan
from spn.secure.hazard.regression import HazardRegression
from spn.secure.outcome import site_check
from spn.secure.outcome.regression import Regression


async def check_sites(
    session: Session, inputs: Inputs, plan: Plan, regression: HazardRegression
) -> tuple[bool, bool | None]:
    """Whether any site's check fails, and whether this party's own does, if it is a site."""
    assert plan.survival is not None
    zeros, effects = Shared.constant([0, 0]), regression.effects
    as_logits = Regression(zeros, Shared.stack([effects.scale(0), effects]), zeros)
    outcome = checked_outcome(plan.survival)
    return await site_check.check_sites(session, inputs, plan, outcome, as_logits)
