"""Which values are too rare for a model to have learned anything about them.

Opens: one bit for each value, which says whether fewer than COMMON_FROM of the rows that count have
it. The model treats such a value as one that no row has, so its answers show the same.
"""

from collections.abc import Iterator

import numpy as np

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.protocols.comparison import at_least
from smpc.protocols.inputs import Inputs
from smpc.protocols.opening import open_result
from smpc.session import Session
from spn.learning.frequencies import COMMON_FROM
from spn.learning.methods.joint import Sample
from spn.learning.training import Prepared
from spn.limits import ROW_BITS


def give(site: Prepared) -> Iterator[Elements]:
    """Yield the counts that the model rests on: with an outcome, those of its regression."""
    if site.parabola:
        yield field.from_integers(site.parabola.labelled_counts)
    elif site.hazards:
        yield field.from_integers(site.hazards.patient_counts)
    elif isinstance(site.fit, Sample):
        yield field.from_integers(site.fit.sample_counts)
    else:
        yield field.from_integers(site.fit.value_counts)


async def find(session: Session, inputs: Inputs, values: int) -> tuple[int, ...]:
    """Return the positions of the rare values among the `values` of all columns."""
    common = await at_least(session, await inputs.total(values), COMMON_FROM, ROW_BITS)
    opened = field.to_integers(await open_result(session, common, "rare values"))
    return tuple(np.flatnonzero(opened == 0).tolist())
