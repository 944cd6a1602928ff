"""A learned structure beside `stack`: `python -m benchmarks.structure [--only PART ...]`.

Fit and membership inference use the cleartext reference. The cost is that of real processes.
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np
from sklearn.metrics import roc_auc_score, roc_curve

from benchmarks import datasets
from benchmarks.cases import Case, case
from benchmarks.federation import asking, hardware, running_case, timed
from benchmarks.markdown import table
from benchmarks.needs import runnable
from benchmarks.scores import cleartext_reference
from spn.encoding import Floats
from spn.schema import Schema

_STRUCTURES = ("fixed", "learned")
_WIDE = ("accidents", "mushrooms", "plants")
_NARROW = (
    "nltcs",
    "nltcs/dirichlet-0.5",
    "nltcs/clustered",
    "heart/even",
    "heart",
    "stroke-12/even",
    "stroke-12",
)
_ATTACKED = (*_WIDE, "nltcs", "stroke-12")
_QUERIED_ROWS = 1000


def _case(name: str) -> Case:
    """A binary set at three sites, or a clinical one at its real centres or dealt to three."""
    name, _, partition = name.partition("/")
    if name.startswith(("heart", "stroke")):
        return case(name).dealt(3) if partition else case(name)
    valid = datasets.load(name, "valid")
    schema = Schema.binary([f"x{column + 1}" for column in range(valid.shape[1])])
    return Case(schema, datasets.deal(name, 3, partition or "iid", 0), valid)


def _fit(name: str) -> Iterator[list[object]]:
    data, started = _case(name), time.process_time()
    fixed, learned = (cleartext_reference(data, structure=s)(data.scored) for s in _STRUCTURES)
    yield [
        name,
        len(data.schema.sizes),
        f"{len(data.pooled):,} at {len(data.sites)}",
        f"{fixed.mean():.2f}",
        f"{learned.mean():.2f}",
        f"{learned.mean() - fixed.mean():+.3f}",
        f"{(time.process_time() - started) / len(data.sites):.0f}",
    ]


def _attack(members: Floats, others: Floats) -> list[str]:
    """The AUC of telling the two apart, and the members that are found at 1% false alarms."""
    is_member = np.r_[np.ones(len(members)), np.zeros(len(others))]
    false_alarms, found, _ = roc_curve(is_member, scores := np.r_[members, others])
    return [f"{roc_auc_score(is_member, scores):.3f}", f"{found[false_alarms <= 0.01].max():.1%}"]


def _membership(name: str) -> Iterator[list[object]]:
    """Each site's rows are split at random: 45% train the model, 45% the attacker's, 10% neither.

    The attacker scores a row by its log-density, or by that less the one in their own model.
    """
    data, rng = _case(name), np.random.default_rng(0)
    parts = [
        np.split(rng.permutation(rows), [len(rows) * 9 // 20, len(rows) * 9 // 10])
        for rows in data.sites
    ]
    trained, attackers, unused = (list(each) for each in zip(*parts, strict=True))
    rows = np.concatenate(trained), np.concatenate(unused)
    for structure in _STRUCTURES:
        model, own = (
            cleartext_reference(Case(data.schema, sites, data.scored), structure=structure)
            for sites in (trained, attackers)
        )
        alone = _attack(*map(model, rows))
        yield [name, structure, *alone, *_attack(*(model(each) - own(each) for each in rows))]


def _cost(name: str) -> Iterator[list[object]]:
    data = _case(name)
    with running_case(data) as (client, _):
        for structure in _STRUCTURES:
            job, training = timed(client.train, structure, structure=structure)
            ask = asking(model := client.model(structure))
            ask(data.scored[:1])  # so that every holder has loaded its shares
            one_row = np.median([timed(ask, data.scored[:1])[1] for _ in range(5)])
            before = model.traffic
            batch = timed(ask, data.scored[:_QUERIED_ROWS])[1]
            sent = model.traffic.bytes_per_party - before.bytes_per_party
            yield [
                structure,
                f"{training:.0f}",
                f"{job.traffic.bytes_per_party / 1e6:.0f}",
                f"{_QUERIED_ROWS / batch:,.0f}",
                f"{sent / _QUERIED_ROWS / 1e3:.0f}",
                f"{one_row:.2f}",
                before.rounds // 6,
            ]


def main() -> None:
    fit = ["Table", "Columns", "Rows at sites", "Fixed", "Learned", "Gain", "CPU seconds a site"]
    attacks = ["Table", "Structure", "AUC", "Found", "With a reference: AUC", "Found"]
    cost = ["Structure", "Training: s", "MB", "Rows/s", "KB a row", "One row: s", "Rounds"]
    parts = {
        "wide": ("Mean log-density on wide tables", fit, _fit, _WIDE),
        "narrow": ("Mean log-density on narrow tables", fit, _fit, _NARROW),
        "membership": ("Membership inference", attacks, _membership, _ATTACKED),
        "cost": ("Cost on accidents, at three sites", cost, _cost, ("accidents",)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts))
    wanted = runnable("structure", parser.parse_args().only)
    print(f"{hardware()}\n")
    for title, header, measure, names in map(parts.__getitem__, wanted):
        print(table(title, header, (line for name in names for line in measure(name))), flush=True)


if __name__ == "__main__":
    main()
