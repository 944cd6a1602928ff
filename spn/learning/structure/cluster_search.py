"""The search for one cluster's blocks: move columns, merge blocks and split them, in turn.

A block's score is its log-likelihood, less half a nat for each parameter that its leaves use.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from spn.encoding import Floats, column_starts
from spn.learning.structure import splitting
from spn.learning.structure.blocks import merge_columns, mutual_information
from spn.learning.structure.network import Cluster, NetworkTrainer
from spn.model.circuit import Indices

_ROUNDS, _MOVES = 5, 2
_LEAST_GAIN = 0.002
"""In nats a row. A round that changes the score by less is the last."""
_STEPS_FROM_START, _STEPS_AFTER_MOVE = 5, 2


@dataclass(frozen=True, repr=False)
class _Block:
    columns: Indices
    parts: Floats
    """Leaves by rows."""
    score: float


class ClusterSearch:
    """`indicators` has the cluster's rows, as values by rows. Each block has `width` leaves."""

    def __init__(
        self, trainer: NetworkTrainer, indicators: Floats, width: int, rng: np.random.Generator
    ) -> None:
        self._trainer, self._indicators, self._width, self._rng = trainer, indicators, width, rng
        self._information = mutual_information(indicators, trainer.sizes)
        self._starts = column_starts(trainer.sizes)

    def _parameters(self, counts: Floats) -> Floats:
        """For each column, how many free parameters the leaves with these counts use."""
        seen = np.add.reduceat(counts > 0.5, self._starts, axis=-1, dtype=np.intp)
        return np.asarray((seen - 1).clip(min=0).sum(axis=0))

    def _fitted(self, blocks: Sequence[Indices], parts: Floats, steps: int) -> list[_Block]:
        trainer, indicators = self._trainer, self._indicators
        for _ in range(steps):
            logs, parts = trainer.expect(trainer.maximise(blocks, parts, indicators), indicators)
        counts = np.zeros((self._width, len(indicators)))
        for values, part in zip(map(trainer.values_of, blocks), parts, strict=True):
            counts[:, values] = part @ indicators[values].T
        parameters, leaves = self._parameters(counts), (parts.sum(axis=2) > 0.5).sum(axis=1)
        return [
            _Block(columns, part, log.sum(dtype=float) - (parameters[columns].sum() + used) / 2)
            for columns, part, log, used in zip(blocks, parts, logs, leaves, strict=True)
        ]

    def _fitted_anew(self, blocks: Sequence[Indices]) -> list[_Block]:
        """Each block's better fit of two, from different starts."""
        trainer, trees, spread = self._trainer, [], []
        for columns in blocks:
            own = self._indicators[trainer.values_of(columns)]
            sizes = [trainer.sizes[column] for column in np.sort(columns)]
            trees.append(splitting.by_tree(own, sizes, self._width, trainer.min_rows))
            spread.append(splitting.around_rows(own, self._width, self._rng))
        fits = [self._fitted(blocks, np.array(each), _STEPS_FROM_START) for each in (trees, spread)]
        return [max(pair, key=lambda block: block.score) for pair in zip(*fits, strict=True)]

    def _cluster(self, blocks: Sequence[_Block]) -> Cluster:
        parts = np.array([block.parts for block in blocks])
        return self._trainer.maximise([block.columns for block in blocks], parts, self._indicators)

    def _moved(self, blocks: Sequence[_Block]) -> list[_Block]:
        """Move columns to the block that predicts them best.

        Only a random half may move, or two columns that belong together could swap places forever.
        """
        trainer, indicators, cluster = self._trainer, self._indicators, self._cluster(blocks)
        parts = trainer.expect(cluster, indicators)[1]
        counts = (parts @ indicators.T).transpose(1, 0, 2)
        by_value = (counts * np.log(trainer.leaves_from(counts))).sum(axis=0)
        own_block = np.zeros(len(trainer.sizes), np.intp)
        for place, columns in enumerate(cluster.blocks):
            # A block's parts depend on its own columns, so each is scored given the others alone.
            values, own_block[columns] = trainer.values_of(columns), place
            inverses = (1 / cluster.leaves[:, values]).astype(np.float32).T @ parts[place]
            by_value[place, values] = -(np.log(inverses) * indicators[values]).sum(axis=1)
        scores = np.add.reduceat(by_value, self._starts, axis=1) - self._parameters(counts) / 2
        chosen = np.where(self._rng.random(len(own_block)) < 0.5, scores.argmax(axis=0), own_block)
        kept = np.unique(chosen)
        moved = [np.flatnonzero(chosen == place) for place in kept]
        return self._fitted(moved, parts[kept], _STEPS_AFTER_MOVE)

    def _merged(self, blocks: Sequence[_Block]) -> list[_Block]:
        """Pair the blocks off, mostly the related ones, and merge the pairs that gain by it."""
        members = np.zeros((len(blocks), len(self._information)))
        for place, block in enumerate(blocks):
            members[place, block.columns] = 1
        related = members @ self._information @ members.T * self._rng.random((len(blocks),) * 2)
        groups, unpaired = [], set(range(len(blocks)))
        for place in np.argsort(-related, axis=None, kind="stable").tolist():
            one, other = divmod(place, len(blocks))
            if one != other and {one, other} <= unpaired:
                groups.append([blocks[one], blocks[other]])
                unpaired -= {one, other}
        groups += [[blocks[place]] for place in unpaired]
        joined = self._fitted_anew([np.concatenate([b.columns for b in each]) for each in groups])
        result: list[_Block] = []
        for group, whole in zip(groups, joined, strict=True):
            result += [whole] if whole.score > sum(block.score for block in group) else group
        return result

    def _split(self, blocks: Sequence[_Block], most: int) -> list[_Block]:
        """Split the blocks in two that gain most by it, while there are fewer than `most`."""
        halves = []
        for block in blocks:
            within = self._information[np.ix_(block.columns, block.columns)]
            sides = merge_columns(within, 2, self._rng.uniform(1, 1.5))
            halves.append([block.columns[side] for side in sides])
        fitted = iter(self._fitted_anew([side for sides in halves for side in sides]))
        pairs = [list(islice(fitted, len(sides))) for sides in halves]
        gains = np.array([sum(side.score for side in pair) for pair in pairs])
        gains -= [block.score for block in blocks]
        chosen = np.argsort(-gains, kind="stable")[: most - len(blocks)]
        result = []
        for place, block in enumerate(blocks):
            result += pairs[place] if place in chosen and gains[place] > 0 else [block]
        return result

    def run(self, most_blocks: int) -> Cluster:
        blocks = self._fitted_anew(merge_columns(self._information, most_blocks))
        for _ in range(_ROUNDS):
            before = sum(block.score for block in blocks)
            for _ in range(_MOVES):
                blocks = self._moved(blocks)
            blocks = self._merged(blocks)
            if len(blocks) < most_blocks:
                blocks = self._split(blocks, most_blocks)
            gain = sum(block.score for block in blocks) - before
            if abs(gain) < _LEAST_GAIN * self._indicators.shape[1]:
                break
        return self._cluster(blocks)
