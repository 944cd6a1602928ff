"""`fedspn site models`, `withdraw` and `erase`."""

from typing import TYPE_CHECKING, Annotated

import typer

from fedspn import InputError
from services.cli import options as o
from services.cli.terminal import note, print_json, print_table, some

if TYPE_CHECKING:
    from services.steward.party_handle import PartyHandle

Reason = Annotated[
    str, typer.Option(metavar="TEXT", help="It leaves this site, so put no patient's data in it.")
]
Versions = Annotated[
    str, typer.Argument(metavar="NAME", help="NAME for every version, or NAME@VERSION.")
]


def warn_of_settings(handle: "PartyHandle") -> None:
    if handle.settings_warning:
        note(f"warning: {handle.settings_warning}")


def _querier_text(querier: dict[str, object]) -> str:
    rows = "1 row" if querier["rows"] == 1 else f"{querier['rows']:,} rows"
    return f"{querier['client']} ({rows}{', exported' if querier['exported'] else ''})"


def models(
    config: o.Config,
    dataset: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only those that used this data set.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """List the models that this site has a part in, and who has queried them.

    \b
    Example: fedspn site models --dataset heart --config party.yaml
    """
    from services.steward.models import add_queriers, site_models, unconfirmed_withdrawals
    from services.steward.party_handle import open_party

    with open_party(config) as handle:
        # A model whose data set was not recorded may have used any.
        found = site_models(handle, asking=True)
        known = sorted({*handle.config.datasets, *(m.dataset for m in found if m.dataset)})
        if dataset and dataset not in known:
            raise InputError(
                f"this site has no data set {dataset!r}; it has {some(known) or 'none'}"
            )
        found = [m for m in found if not dataset or (m.gave_data and m.dataset in ("", dataset))]
        unheard, unconfirmed = add_queriers(handle, found), unconfirmed_withdrawals(handle)
    for problem in unheard:
        note(f"warning: some queries may be missing: {problem}")
    if as_json:
        print_json({"models": found})
        return
    rows = [
        (
            m.reference,
            m.state,
            (m.dataset or "not recorded") if m.gave_data else "none",
            "yes" if m.holds_shares else "no",
            f"{m.created:%F}",
            ", ".join(map(_querier_text, m.queried_by)),
        )
        for m in found
    ]
    print_table(["MODEL", "STATE", "DATA SET", "SHARES HERE", "CREATED", "QUERIED BY"], rows)
    for model in found:
        for warning in model.warnings:
            print(f"\nWARNING: {warning}")
        for remark in model.notes:
            print(f"\n{model.reference}: {remark}")
    for reference, holders in unconfirmed:
        print(
            f"\nWARNING: the withdrawal from {reference} is not confirmed by {some(holders)}, "
            "where it may still answer"
        )


def withdraw(
    name: Versions, config: o.Config, reason: Reason = "", as_json: o.Json = False
) -> None:
    """Stop a model that used this site's data, at every holder. This cannot be undone.

    \b
    Example: fedspn site withdraw heart --reason "Consent was revoked" --config party.yaml
    """
    from services.steward import decisions
    from services.steward.party_handle import administrator, open_party

    with open_party(config) as handle:
        result = decisions.withdraw(handle, name, administrator(), reason)
    if as_json:
        print_json(result)
    else:
        print(f"withdrew from {', '.join(result.models) or 'the unfinished job for ' + name}")
        if result.confirmed:
            print(f"these holders have erased their shares: {', '.join(result.confirmed)}")
    for holder, why in result.pending.items():
        note(f"{holder} erases its shares when it hears of this: {why}")
    if result.models and not result.confirmed:
        note("warning: no holder has heard yet. Leave this site's party running, or try again.")
    if result.still_answering:
        note(f"warning: these versions still answer: {', '.join(result.still_answering)}")
    if result.still_training:
        jobs = ", ".join(job[:8] for job in result.still_training)
        note(f"warning: these jobs go on to make another version: {jobs}")
    note("Answers that were given, and files that were exported, cannot be recalled.")


def erase(name: Versions, config: o.Config) -> None:
    """Agree to a deletion that was asked for, where the policy has `deletion: manual`.

    \b
    Example: fedspn site erase heart@1 --config party.yaml
    """
    from services.steward import decisions
    from services.steward.party_handle import administrator, open_party

    with open_party(config) as handle:
        print(f"erased {', '.join(decisions.erase(handle, name, administrator()))}")
