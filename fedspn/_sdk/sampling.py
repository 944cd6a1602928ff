"""Drawing synthetic rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from fedspn._sdk.question import Question
from fedspn.base.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def sample(
    question: Question,
    count: int,
    given: Mapping[str, object] | None,
    seed: int | None,
    numbers: bool,
) -> pd.DataFrame:
    from fedspn._sdk.frames import decode
    from spn.model.sampling import within_bins

    if count < 0:
        raise InputError("the number of rows cannot be negative")
    evidence, *others = question.evidence(given)
    if others:
        raise InputError("a sample takes one value for each column in `given`")
    progress = question.progress or (lambda *_: None)
    with question.call_context() as context:
        codes = question.source.sample(evidence, count, seed, context, progress)
    frame = decode(codes, question.schema)
    rng = np.random.default_rng(None if seed is None else [seed, 1])
    for column, own in zip(question.schema.fields, codes.T, strict=True):
        if numbers and column.bins:
            frame[column.name] = within_bins(column, own, rng)
    return frame
