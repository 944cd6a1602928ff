"""What one site learns from its own rows, before anything is shared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from spn.circuit import Circuit, Parameters
from spn.em import Rows, Trainer, expected_counts, supported_leaves, without_columns
from spn.encoding import Codes, Floats, column_starts, column_totals, count_values
from spn.forest import Structure, build_circuit, mixtures
from spn.plan import Plan
from spn.weighting import structure_weights

MIN_ROWS_PER_COMPONENT = 15
HOLDOUT_ROWS = 512
"""Every site submits this many held-out rows, padded with empty ones, whatever its size."""

_RECORDED_ROWS = 30
_VALIDATION_FRACTION = 0.15
_SEARCH_ROWS = 50_000
_REFIT_STEPS = 10
_STRUCTURE_COUNTS = (1, 3, 6, 12, 24)
_COUNTS_TRIED = 3
_SMOOTHINGS = (0.25, 1.0, 4.0, 16.0)
_FIRST_SMOOTHING = 2
_AVERAGE_SMOOTHING = 1.0


@dataclass(frozen=True, repr=False)
class SiteFit:
    """All of this is private to the site. Only the arrays' shapes are public."""

    log_leaves: Floats
    log_weights: Floats
    """Under `stack`, the root's weights include those of their structures."""
    structure_weights: Floats
    edge_counts: NDArray[np.int64]
    value_counts: NDArray[np.int64]
    recorded: NDArray[np.bool_]
    """The columns that the site has enough of to model."""
    rows: int
    held_out: Codes
    held_out_weight: int
    """How many of the site's rows `held_out` stands for."""


@dataclass(frozen=True, repr=False)
class _Candidate:
    """A fitted forest."""

    trainers: list[Trainer]
    parameters: list[Parameters]
    weights: Floats
    score: float


@dataclass(frozen=True, repr=False)
class _Search:
    plan: Plan
    site: int
    train: Codes
    valid: Codes
    trainer: Callable[[Circuit, float], Trainer]

    def fit(self, structures: Sequence[Structure], smoothing: float) -> _Candidate:
        options = self.plan.options
        trainers, fitted, scores = [], [], []
        for number, structure in enumerate(structures):
            trainer = self.trainer(build_circuit(self.plan.sizes, [structure]), smoothing)
            if options.method == "average":
                # Averaging only makes sense between components that started out the same.
                rng = np.random.default_rng([options.seed, number])
                start = trainer.start_at_random(len(self.train), rng)
            else:
                rng = np.random.default_rng([options.seed, number, self.site + 1])
                start = trainer.start_from_rows(self.train, rng)
            train, valid = Rows(self.train, trainer.circuit), Rows(self.valid, trainer.circuit)
            parameters, score = trainer.fit(
                start, train, valid, options.most_iterations, options.tolerance
            )
            trainers.append(trainer)
            fitted.append(parameters)
            scores.append(score)
        weights = structure_weights(np.mean(scores, axis=1), options.weighting)
        mixed = np.logaddexp.reduce(np.array(scores) + np.log(weights)[:, None], axis=0)
        return _Candidate(trainers, fitted, weights, float(mixed.mean()))

    def best_use_of_slots(self, min_rows: int) -> _Candidate:
        """Climb on the validation score: over the number of structures, then the smoothing."""
        forests = [self.plan.site_structures(self.site)]
        if not self.plan.options.forest:
            slots = forests[0][0].shape.repetitions
            widest = supported_leaves(len(self.train), min_rows)
            counts = [n for n in _STRUCTURE_COUNTS if n == 1 or slots // n >= 2]
            counts = [n for n in counts if slots // n <= widest][:_COUNTS_TRIED] or counts[-1:]
            forests = [mixtures(slots, count) for count in counts]
        first = _SMOOTHINGS[_FIRST_SMOOTHING]
        forest, best = forests[0], self.fit(forests[0], first)
        for narrower in forests[1:]:
            if (candidate := self.fit(narrower, first)).score <= best.score:
                break
            forest, best = narrower, candidate
        for direction in (
            _SMOOTHINGS[:_FIRST_SMOOTHING][::-1],
            _SMOOTHINGS[_FIRST_SMOOTHING + 1 :],
        ):
            before = best
            for smoothing in direction:
                if (candidate := self.fit(forest, smoothing)).score <= best.score:
                    break
                best = candidate
            if best is not before:
                break
        return best


def _refit(candidate: _Candidate, codes: Codes, steps: int) -> _Candidate:
    refitted = []
    for trainer, parameters in zip(candidate.trainers, candidate.parameters, strict=True):
        rows = Rows(codes, trainer.circuit)
        for _ in range(steps):
            parameters = trainer.step(rows, parameters)
        refitted.append(parameters)
    return replace(candidate, parameters=refitted)


def fit_site(
    plan: Plan,
    site: int,
    codes: Codes,
    min_rows: int = MIN_ROWS_PER_COMPONENT,
    checkpoint: Callable[[], None] = lambda: None,
) -> SiteFit:
    """Fit the plan's forest to a site's rows, of which there must be at least four."""
    options, sizes = plan.options, plan.sizes
    codes = codes[np.random.default_rng([options.seed, site]).permutation(len(codes))]
    held_out_weight = 0
    if options.holdout:  # the mean is opened, so it must not be that of a row or two
        held_out_weight = max(min(min_rows, len(codes) // 2), round(len(codes) * options.holdout))
    held_out, codes = np.split(codes, [min(held_out_weight, HOLDOUT_ROWS)])

    value_counts = count_values(codes, sizes)
    observed = np.add.reduceat(value_counts, column_starts(sizes))
    recorded = observed >= min(_RECORDED_ROWS, len(codes) / 2)
    codes = without_columns(codes, ~recorded)
    smoothed = value_counts + 0.5
    frequencies = smoothed / column_totals(smoothed, sizes)

    def trainer(circuit: Circuit, smoothing: float) -> Trainer:
        return Trainer(circuit, frequencies, smoothing, min_rows, checkpoint)

    searched = codes[:_SEARCH_ROWS] if options.method == "stack" else codes
    valid, train = np.split(searched, [max(1, round(len(searched) * _VALIDATION_FRACTION))])
    search = _Search(plan, site, train, valid, trainer)
    structure_weight: Floats
    if options.method == "stack":
        steps = min(_REFIT_STEPS, options.most_iterations)
        forest = _refit(search.best_use_of_slots(min_rows), codes, steps)
        shifts, structure_weight, edge_counts = np.log(forest.weights), np.zeros(0), np.zeros(0)
    else:
        forest = search.fit(plan.site_structures(site), _AVERAGE_SMOOTHING)
        shifts, structure_weight = np.zeros(len(forest.weights)), forest.weights
        fitted = zip(forest.trainers, forest.parameters, strict=True)
        edge_counts = np.concatenate(
            [expected_counts(Rows(codes, t.circuit), p, hard=True).edges for t, p in fitted]
        )
    joined = Parameters.concatenate(forest.parameters)
    roots = zip(forest.trainers, shifts, strict=True)
    root_shift = np.concatenate([t.circuit.is_root_edge * shift for t, shift in roots])
    return SiteFit(
        joined.log_leaves,
        joined.log_weights + root_shift,
        structure_weight,
        np.rint(edge_counts).astype(np.int64),
        value_counts,
        recorded,
        len(codes),
        held_out.copy(),
        held_out_weight,
    )
