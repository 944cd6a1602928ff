"""EM on one site's own rows, for the methods that pool what the sites have fitted alone."""

import hashlib
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from spn.disclosure.suppression import (
    FEWEST_WITH_A_VALUE,
    blurred_probabilities,
    without_rare_values,
)
from spn.encoding import Codes, Floats, column_starts, column_totals, count_values, one_hot
from spn.learning.em import Rows, Trainer, without_columns
from spn.learning.options import Options
from spn.learning.weighting import structure_weights
from spn.limits import FEWEST_FITTED_ROWS, MIN_ROWS_PER_COMPONENT, PROBABILITY_FLOOR
from spn.model.circuit import Circuit, Parameters
from spn.model.rat_spn import Structure, build_circuit

_RECORDED_ROWS = 30
_VALIDATION_FRACTION = 0.15


@dataclass(frozen=True, repr=False)
class FitLimits:
    """A site's own settings for one job: its minimum row counts, a secret key and a way to stop."""

    min_rows: int = MIN_ROWS_PER_COMPONENT
    checkpoint: Callable[[], None] = lambda: None
    """Called now and then; it stops the work by raising."""
    key: bytes = field(default_factory=lambda: secrets.token_bytes(32))
    """New for each job. It decides whatever an operator must not be able to predict."""
    min_trained_rows: int = 4
    """Rows are kept back only while this many are left."""
    fewest_fitted_rows: int = FEWEST_FITTED_ROWS
    """With fewer rows, the site fits no components, and has no weight in the mixture."""


@dataclass(frozen=True, repr=False)
class SiteFit:
    """The result of a site's local EM. Its values are private, and only the shapes are public."""

    log_leaves: Floats
    log_weights: Floats
    """Under `stack`, the root's weights include those of their structures."""
    structure_weights: Floats
    edge_counts: NDArray[np.int64]
    value_counts: NDArray[np.int64]
    recorded: NDArray[np.bool_]
    """The columns that the site has enough of to model."""
    rows: int
    """Zero if the site had too few to fit. The rest then owes nothing to its rows."""


def weightless_fit(circuit: Circuit, key: bytes) -> SiteFit:
    """What a site with too few rows gives in place of a fit. It has the same shapes.

    A weight on shares is never quite zero. Broad leaves would then show in the density of very
    unlikely rows, so all leaves lie on one row that is random and secret.
    """
    rng = np.random.default_rng(list(hashlib.sha256(b"weightless" + key).digest()))
    row = rng.integers(circuit.sizes).astype(np.int16)[None]
    leaf = np.maximum(one_hot(row, circuit.sizes, np.float64), PROBABILITY_FLOOR)
    structures = int(circuit.edge_structure[-1]) + 1
    return SiteFit(
        log_leaves=np.log(leaf / column_totals(leaf, circuit.sizes)) * circuit.value_scopes,
        log_weights=-np.log(np.bincount(circuit.edge_parent)[circuit.edge_parent]),
        structure_weights=np.full(structures, 1 / structures),
        edge_counts=np.zeros(circuit.edges, np.int64),
        value_counts=np.zeros(sum(circuit.sizes), np.int64),
        recorded=np.ones(len(circuit.sizes), np.bool_),
        rows=0,
    )


@dataclass(frozen=True, repr=False)
class FittedForest:
    """Fitted structures, and their weights and score on the validation rows."""

    trainers: list[Trainer]
    parameters: list[Parameters]
    weights: Floats
    log_densities: Floats
    """Of the validation rows."""

    @property
    def score(self) -> float:
        return float(self.log_densities.mean())

    def refitted(self, codes: Codes, steps: int) -> Self:
        """Return the forest after `steps` more steps of EM on `codes`."""
        refitted = []
        for trainer, parameters in zip(self.trainers, self.parameters, strict=True):
            rows = Rows(codes, trainer.circuit)
            for _ in range(steps):
                parameters = trainer.step(rows, parameters)
            refitted.append(parameters)
        return replace(self, parameters=refitted)


Start = Callable[[Trainer, int], Parameters]
"""Returns the parameters at which EM starts, given a structure's trainer and its number."""


class LocalTable:
    """A site's rows, shuffled, without the columns that it hardly records."""

    def __init__(
        self,
        sizes: tuple[int, ...],
        options: Options,
        site: int,
        codes: Codes,
        terms: FitLimits,
        most_searched: int | None = None,
    ) -> None:
        self.sizes, self._options, self._limits = sizes, options, terms
        codes = codes[np.random.default_rng([options.seed, site]).permutation(len(codes))]
        codes = without_rare_values(codes, sizes, min(FEWEST_WITH_A_VALUE, terms.min_rows))
        counts = count_values(codes, sizes)
        observed = np.add.reduceat(counts, column_starts(sizes))
        self.recorded = observed >= min(_RECORDED_ROWS, len(codes) / 2)
        self.value_counts = counts * np.repeat(self.recorded | (observed >= terms.min_rows), sizes)
        self.codes = without_columns(codes, ~self.recorded)
        searched = self.codes[:most_searched]
        kept_aside = max(1, round(len(searched) * _VALIDATION_FRACTION))
        self.valid, self.train = np.split(searched, [kept_aside])

    @property
    def frequencies(self) -> Floats:
        """Each value's frequency at the site, coarsened."""
        smoothed = self.value_counts + 0.5
        return blurred_probabilities(smoothed / column_totals(smoothed, self.sizes), self.sizes)

    def _trainer(self, circuit: Circuit, smoothing: float) -> Trainer:
        return Trainer(
            circuit, self.frequencies, smoothing, self._limits.min_rows, self._limits.checkpoint
        )

    def fit(self, structures: Sequence[Structure], smoothing: float, start: Start) -> FittedForest:
        """Fit each structure to the training rows, and weight it by its validation score."""
        options = self._options
        trainers, fitted, scores = [], [], []
        for number, structure in enumerate(structures):
            trainer = self._trainer(build_circuit(self.sizes, [structure]), smoothing)
            train, valid = Rows(self.train, trainer.circuit), Rows(self.valid, trainer.circuit)
            parameters, score = trainer.fit(
                start(trainer, number), train, valid, options.most_iterations, options.tolerance
            )
            trainers.append(trainer)
            fitted.append(parameters)
            scores.append(score)
        weights = structure_weights(np.mean(scores, axis=1), options.weighting)
        mixed = np.logaddexp.reduce(np.array(scores) + np.log(weights)[:, None], axis=0)
        return FittedForest(trainers, fitted, weights, mixed)

    def summary(self, forest: FittedForest) -> SiteFit:
        """Return the forest's parameters with the table's counts.

        The edge counts are left empty.
        """
        joined, counts = Parameters.concatenate(forest.parameters), np.zeros(0, np.int64)
        return SiteFit(
            joined.log_leaves,
            joined.log_weights,
            forest.weights,
            counts,
            self.value_counts,
            self.recorded,
            len(self.codes),
        )
