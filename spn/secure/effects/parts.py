"""One part of a regression: what a site gives, and what the holders do with it."""

from collections.abc import Iterator

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.functions.range_check import bounded_total, with_rows
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import Inputs
from smpc.session import Session
from spn.effects.design import Integers
from spn.effects.progress import Opened, Progress
from spn.effects.sums import LONGEST, layout
from spn.secure.effects import newton, report, screening

_PROGRAMS = {
    "screen": screening.screen,
    "last screen": screening.screen,
    "collinearity": screening.collinearity,
    "coarse step": newton.step,
    "fine step": newton.step,
    "report": report.report,
}


def give(sums: Integers, protocol: ProtocolVersion) -> Iterator[Elements]:
    """It claims no rows, as the bound on its sums is the same for every site."""
    yield with_rows(protocol, field.from_integers(sums), 0)


async def run_part(session: Session, inputs: Inputs, progress: Progress) -> Opened:
    """Raises ImplausibleInputError if a site's sums are longer than any that it could have."""
    size, places = layout(progress)
    total = await bounded_total(session, inputs, size, LONGEST, 0)
    totals = {name: total[own] for name, own in places.items()}
    return await _PROGRAMS[progress.part](session, progress, totals)


async def skip_part(inputs: Inputs, progress: Progress) -> None:
    """Takes the sites' shares and drops them, for a part whose values were opened before."""
    await inputs.total(layout(progress).size + 1)
