"""Expectation maximisation for one structure, on one site's rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spn.encoding import MISSING, Codes, Floats, column_totals, one_hot
from spn.limits import PROBABILITY_FLOOR
from spn.model.circuit import Circuit, Parameters
from spn.model.evaluation import row_chunks, upward

PATIENCE = 10
_CACHED_CELLS = 20_000_000


@dataclass(frozen=True, repr=False)
class Counts:
    """The expected counts of an E-step: for each leaf and value, and for each edge."""

    values: Floats
    edges: Floats


@dataclass(frozen=True, repr=False)
class Rows:
    """Coded rows, iterated as chunks of one-hot indicators. Small tables are encoded only once."""

    codes: Codes
    circuit: Circuit

    def _encode(self) -> Iterator[Floats]:
        for chunk in row_chunks(self.circuit, self.codes):
            yield one_hot(chunk, self.circuit.sizes, np.float32)

    @cached_property
    def _kept(self) -> list[Floats]:
        return list(self._encode())

    def __iter__(self) -> Iterator[Floats]:
        few = len(self.codes) * sum(self.circuit.sizes) <= _CACHED_CELLS
        return iter(self._kept) if few else self._encode()

    def log_densities(self, parameters: Parameters) -> Floats:
        roots = [upward(self.circuit, parameters, x)[0][-1] for x in self]
        return np.concatenate(roots).astype(np.float64)


def expected_counts(rows: Rows, parameters: Parameters, *, hard: bool = False) -> Counts:
    """The E-step: pass each row down from the root, and count where it goes.

    A sum node splits a row among its children in proportion to their terms. If `hard`, it gives the
    whole row to the child with the largest term.
    """
    circuit = rows.circuit
    counts = Counts(np.zeros(parameters.log_leaves.shape), np.zeros(circuit.edges + 1))
    for indicators in rows:
        values, parts = upward(circuit, parameters, indicators)
        flow = np.zeros_like(values)
        flow[-1] = 1
        end = len(flow)
        for layer, part in zip(circuit.layers[::-1], parts[::-1], strict=True):
            if hard:
                part = (np.arange(len(part))[:, None, None] == part.argmax(0)).astype(part.dtype)
            nodes = layer.edge.shape[1]
            part *= flow[end - nodes : end]
            part[part < 1e-12] = 0
            end -= nodes
            counts.edges[layer.edge] += part.sum(axis=-1)
            for children in (layer.left, layer.right):
                for child, amount in zip(
                    children.flat, part.reshape(-1, len(indicators)), strict=True
                ):
                    if child:
                        flow[child] += amount
        counts.values[:] += flow[1:end] @ indicators
    return Counts(counts.values, counts.edges[:-1])


@dataclass(frozen=True, repr=False)
class Trainer:
    circuit: Circuit
    frequencies: Floats
    """The site's frequency of each value, toward which every leaf is smoothed."""
    smoothing: float
    """Pseudo-rows for each leaf."""
    min_rows: int
    """A leaf's column with fewer rows falls back to `frequencies`, to describe no small group."""
    checkpoint: Callable[[], None]
    """Called before every step; it stops the training by raising."""

    def _parameters(self, leaves: Floats, weights: Floats) -> Parameters:
        circuit = self.circuit
        for _ in range(2):  # the second pass restores the sums that the floor disturbed
            leaves = np.maximum(leaves / column_totals(leaves, circuit.sizes), PROBABILITY_FLOOR)
            totals = np.bincount(circuit.edge_parent, weights)[circuit.edge_parent]
            weights = np.maximum(weights / totals, PROBABILITY_FLOOR)
        return Parameters(np.log(leaves) * circuit.value_scopes, np.log(weights))

    def _start(self, leaves: Floats, rows: int) -> Parameters:
        """Return starting parameters.

        Leaves beyond what `rows` rows can support all start at `frequencies`, so EM keeps them
        equal.
        """
        spare = self.circuit.leaf_rank >= supported_leaves(rows, self.min_rows)
        leaves[spare] = self.frequencies
        return self._parameters(leaves, np.ones(self.circuit.edges))

    def start_from_rows(self, codes: Codes, rng: np.random.Generator) -> Parameters:
        """Return starting parameters in which each leaf favours the values of one random row."""
        count = self.circuit.leaves
        picked = codes[rng.choice(len(codes), count, replace=count > len(codes))]
        leaves = self.frequencies + 0.5 * one_hot(picked, self.circuit.sizes, np.float64)
        return self._start(leaves, len(codes))

    def start_at_random(self, rows: int, rng: np.random.Generator) -> Parameters:
        """Return starting parameters drawn from `rng`, so that sites with one seed start alike."""
        return self._start(rng.uniform(0.1, 0.9, self.circuit.value_scopes.shape), rows)

    def step(self, rows: Rows, parameters: Parameters) -> Parameters:
        """Return the parameters after one step of EM on `rows`."""
        self.checkpoint()
        counts = expected_counts(rows, parameters)
        supported = column_totals(counts.values, self.circuit.sizes) >= self.min_rows - 1e-3
        siblings = np.bincount(self.circuit.edge_parent)[self.circuit.edge_parent]
        return self._parameters(
            counts.values * supported + self.smoothing * self.frequencies,
            counts.edges + 1 / siblings,
        )

    def fit(
        self, start: Parameters, train: Rows, valid: Rows, iterations: int, tolerance: float | None
    ) -> tuple[Parameters, Floats]:
        """Run EM on `train`.

        Return the parameters that score best on `valid`, and their log-densities of its rows.

        With a tolerance, stop once the score has stayed that close to the best one so far for more
        than PATIENCE steps in a row.
        """
        best: tuple[Parameters, Floats] = start, np.zeros(0)
        parameters, best_score, stalled_steps = start, -np.inf, 0
        for _ in range(iterations):
            parameters = self.step(train, parameters)
            scores = valid.log_densities(parameters)
            score = float(scores.mean())
            if tolerance and abs(score - best_score) < tolerance:
                stalled_steps += 1
            else:
                stalled_steps = 0
            if score > best_score:
                best, best_score = (parameters, scores), score
            if stalled_steps > PATIENCE:
                break
        return best


def supported_leaves(rows: int, min_rows: int) -> int:
    """How many leaves can compete for `rows` rows and mostly stay above `min_rows` each."""
    return max(1, rows // (2 * min_rows))


def without_columns(codes: Codes, dropped: NDArray[np.bool_]) -> Codes:
    """Return `codes` with every cell of the `dropped` columns marked as missing."""
    return np.where(dropped, np.int16(MISSING), codes) if dropped.any() else codes
