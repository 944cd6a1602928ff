"""`stack`: each site fits components of its own, and the model is the mixture of them all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spn.disclosure.suppression import FEW_COMPONENTS, blurred_probabilities, blurred_rows
from spn.encoding import Codes, Floats, column_totals, value_columns
from spn.learning.em import Trainer, supported_leaves
from spn.learning.local_em import FitLimits, FittedForest, LocalTable, SiteFit, weightless_fit
from spn.learning.methods.interface import MethodPlan
from spn.limits import LOG_FLOOR
from spn.model.circuit import Circuit, Parameters
from spn.model.rat_spn import Structure, build_circuit, even_split, mixtures

_NO_WEIGHT = 2 * LOG_FLOOR
"""In place of the logarithm of zero. Divided by all rows, it is still within a circuit's range."""
_SEARCH_ROWS = 50_000
_REFIT_STEPS = 10
_STRUCTURE_COUNTS = (1, 3, 6, 12, 24)
_COUNTS_TRIED = 3
_SMOOTHINGS = (0.25, 1.0, 4.0, 16.0)
_FIRST_SMOOTHING = 2


def _site_structures(plan: MethodPlan, site: int) -> tuple[Structure, ...]:
    if plan.forest:
        return plan.forest
    if plan.components < plan.sites:
        raise ValueError(f"stack needs at least one component for each of {plan.sites} sites")
    return mixtures(even_split(plan.components, plan.sites)[site], 1)


def site_circuit(plan: MethodPlan, site: int) -> Circuit:
    """Return the circuit of the components that `site` fits."""
    return build_circuit(plan.sizes, _site_structures(plan, site))


def structures(plan: MethodPlan) -> tuple[Structure, ...]:
    return tuple(each for site in range(plan.sites) for each in _site_structures(plan, site))


def _search_forest(plan: MethodPlan, site: int, table: LocalTable, min_rows: int) -> FittedForest:
    """Return the site's forest that scores best on its validation rows.

    The number of components is fixed. A greedy search first chooses how many structures to split
    them into, and then the smoothing. Each search stops at the first step that does not help.
    """

    def start(trainer: Trainer, number: int) -> Parameters:
        rng = np.random.default_rng([plan.options.seed, number, site + 1])
        return trainer.start_from_rows(table.train, rng)

    forests = [_site_structures(plan, site)]
    if not plan.forest:
        components = forests[0][0].shape.repetitions
        widest = supported_leaves(len(table.train), min_rows)
        counts = [n for n in _STRUCTURE_COUNTS if n == 1 or components // n >= 2]
        counts = [n for n in counts if components // n <= widest][:_COUNTS_TRIED] or counts[-1:]
        forests = [mixtures(components, count) for count in counts]
    first = _SMOOTHINGS[_FIRST_SMOOTHING]
    forest, best = forests[0], table.fit(forests[0], first, start)
    for narrower in forests[1:]:
        candidate = table.fit(narrower, first, start)
        if candidate.score <= best.score:
            break
        forest, best = narrower, candidate
    for direction in (_SMOOTHINGS[:_FIRST_SMOOTHING][::-1], _SMOOTHINGS[_FIRST_SMOOTHING + 1 :]):
        before = best
        for smoothing in direction:
            candidate = table.fit(forest, smoothing, start)
            if candidate.score <= best.score:
                break
            best = candidate
        if best is not before:
            break
    return best


def fit(plan: MethodPlan, site: int, codes: Codes, terms: FitLimits) -> SiteFit:
    """Fit the site's own components."""
    if len(codes) < terms.fewest_fitted_rows:
        return weightless_fit(site_circuit(plan, site), terms.key)
    return finish(plan, site, *search(plan, site, codes, terms))


def search(
    plan: MethodPlan, site: int, codes: Codes, terms: FitLimits
) -> tuple[LocalTable, FittedForest]:
    """Return the site's table, and components that have not yet seen its validation rows."""
    table = LocalTable(plan.sizes, plan.options, site, codes, terms, _SEARCH_ROWS)
    return table, _search_forest(plan, site, table, terms.min_rows)


def finish(plan: MethodPlan, site: int, table: LocalTable, forest: FittedForest) -> SiteFit:
    """Refit the components to all rows. If they are few, coarsen them and the site's row count."""
    steps = min(_REFIT_STEPS, plan.options.most_iterations)
    forest = forest.refitted(table.codes, steps)
    if plan.survival:  # the strata of risk have placed the components, and now would only blur them
        forest = forest.refitted(plan.survival.at_entry(table.codes), steps)
    roots = zip(forest.trainers, np.log(forest.weights), strict=True)
    shifts = np.concatenate([trainer.circuit.is_root_edge * shift for trainer, shift in roots])
    summary, circuit = table.summary(forest), site_circuit(plan, site)
    if circuit.components <= FEW_COMPONENTS:
        leaves = np.log(blurred_probabilities(np.exp(summary.log_leaves), plan.sizes))
        summary = replace(
            summary, log_leaves=leaves * circuit.value_scopes, rows=blurred_rows(summary.rows)
        )
    return replace(summary, log_weights=summary.log_weights + shifts)


def root_weights_times_rows(log_weights: Floats, fit: SiteFit) -> Floats:
    """Return log-weights of the root, scaled by the site's number of rows."""
    return log_weights + np.log(fit.rows) if fit.rows else np.full_like(log_weights, _NO_WEIGHT)


def weights_times_rows(circuit: Circuit, fit: SiteFit) -> Floats:
    """Return the site's log-weights, with those of the root scaled by its number of rows."""
    scaled = root_weights_times_rows(fit.log_weights, fit)
    return np.where(circuit.is_root_edge, scaled, fit.log_weights)


def log_frequencies(plan: MethodPlan, fits: Sequence[SiteFit]) -> Floats:
    """Each value's log-frequency over all sites."""
    counts = 2 * np.sum([fit.value_counts for fit in fits], axis=0) + 1
    return np.asarray(np.log(counts / column_totals(counts, plan.sizes)))


def pool(plan: MethodPlan, fits: Sequence[SiteFit]) -> Parameters:
    """Mix the sites' components in proportion to the sites' rows, in cleartext.

    In a column that a site does not record, its components take the pooled frequencies.
    """
    pooled, rows = log_frequencies(plan, fits), sum(fit.rows for fit in fits)
    parts = []
    for site, fit in enumerate(fits):
        circuit = site_circuit(plan, site)
        own = fit.recorded[value_columns(plan.sizes)]
        leaves = np.where(own, fit.log_leaves, pooled) * circuit.value_scopes
        weights = weights_times_rows(circuit, fit) - circuit.is_root_edge * np.log(rows)
        parts.append(Parameters(leaves, weights))
    return Parameters.concatenate(parts)
