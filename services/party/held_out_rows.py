"""Finding again the rows that this site kept back when a model was trained."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fedspn.base.errors import JobError
from fedspn.base.tables.read.ranges import Table
from fedspn.base.tables.selection import SelectedRows, Selection, Selector
from fedspn.base.wire.manifests import reference_text, schema_from
from fedspn.v1.model_pb2 import Manifest
from services.party.context import PartyContext
from services.party.datasets import Dataset, unordered_digest
from services.party.state.data_provenance import uses
from spn.learning.holdout import kept_back
from spn.unused_columns import blanked, left_out


def _rows_at(table: Table, places: NDArray[np.intp]) -> Table:
    return Table(table.codes[places], {name: own[places] for name, own in table.ranges.items()})


def select_held_out(
    party: PartyContext, dataset: Dataset, model: Manifest, selection: Selection
) -> SelectedRows:
    """Those of the kept-back rows that `selection` picks. There may be none. It blocks.

    Raises JobError if they cannot be found, and InputError if the table fails its checks.
    """
    name, use = reference_text(model), uses(party.state.database).get(model.job_id)
    if use is None or use.held_out is None:
        raise JobError(
            f"site {party.name} has no record of which rows it kept back from {name}; "
            "train again, or leave the site out with --sites"
        )
    at_training = Selector(dataset.schema, Selection(tuple(model.options.where)))
    now = Selector(dataset.schema, selection)
    ranges = list(dict.fromkeys([*at_training.ranges_needed, *now.ranges_needed]))
    table = dataset.table(
        ranges,
        min_rows=party.config.policy.min_rows,
        row_by_row=model.HasField("privacy"),
        follow_ups=[selection.follow_up],
    )
    cohort = np.flatnonzero(at_training.cohort.members(table.codes, table.ranges))
    schema = schema_from(model.schema_json)
    modelled = table.codes[cohort][:, dataset.schema.positions_of(schema)]
    trained = blanked(modelled, left_out(schema, model.options.outcome))
    if unordered_digest(trained) != use.rows_digest:
        raise JobError(
            f"the table of site {party.name} has changed since {name} was trained, so the rows "
            "that it kept back cannot be found; train again, or leave the site out with --sites"
        )
    selected = now.select(_rows_at(table, cohort[kept_back(trained, use.held_out, use.key)]))
    return replace(selected, remaining=(len(table.codes), *selected.remaining[1:]))
