"""A site's ledger of epsilon, as its command and its console show it."""

from dataclasses import dataclass

from services.party.state import ledger_status, privacy_ledger
from services.steward.party_handle import PartyHandle


@dataclass(frozen=True)
class PrivacySummary:
    """The fields are the keys of `fedspn site privacy --json`."""

    epsilon_spent: float
    epsilon_left: float | None
    charges: list[privacy_ledger.Charge]
    confirmed: bool
    """If not, more may have been spent, and the site refuses noisy jobs."""
    warnings: list[str]


def summary(handle: PartyHandle) -> PrivacySummary:
    database = handle.state.database
    spent, left = privacy_ledger.balance(database, handle.config.policy.privacy)
    charges, report = privacy_ledger.charges(database), ledger_status.report(database, handle.name)
    warnings = [text for _, text in ledger_status.findings(report)]
    if (unlisted := round(spent - privacy_ledger.total(charges), 9)) > 0:
        warnings.append(
            f"of the epsilon that is spent, {unlisted:g} is in no listed job: it comes from the "
            "amount that an administrator stated"
        )
    if held := privacy_ledger.reserved(database):
        warnings.append(f"an epsilon of {held:g} is reserved for the steps of approved studies")
    return PrivacySummary(spent, left, charges, not report.unconfirmed, warnings)


def state_spent(handle: PartyHandle, epsilon: float, who: str) -> None:
    """Raises the total to `epsilon` if it is lower, and lets the site take noisy jobs again."""
    ledger_status.state_spent(handle.state.database, epsilon, who)
