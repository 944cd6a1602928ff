"""A site with too few rows takes part with no weight."""

import numpy as np
import pytest

from smpc.errors import CorruptionError
from spn.learning.local_em import FitLimits
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site, pool
from spn.model.evaluation import log_density
from spn.secure.learning.methods import average, joint, stack
from tests.federation import binary_rows
from tests.spn.on_shares import train

LIMITS = FitLimits(key=bytes(32), fewest_fitted_rows=15)
LARGE = [binary_rows(200, 8, 1), binary_rows(150, 8, 2)]
EVERY_ROW = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.int16)


def plan_of(method, outcome=None, **more):
    options = Options(method=method, components=6, iterations=3, **more)
    return Plan((2,) * 8, 3, options, outcome)


def densities(plan, small):
    fits = [fit_site(plan, site, codes, LIMITS) for site, codes in enumerate([*LARGE, small])]
    return np.exp(log_density(plan.circuit, pool(plan, fits), EVERY_ROW))


@pytest.mark.parametrize("method", ["stack", "average"])
def test_the_rows_of_a_site_that_cannot_fit_do_not_move_the_mixture(method):
    plan = plan_of(method)
    without = densities(plan, LARGE[0][:0])
    assert without.sum() == pytest.approx(1, abs=1e-4)
    for count in (1, 3, 14):
        np.testing.assert_array_equal(densities(plan, np.ones((count, 8), np.int16)), without)
    assert np.abs(densities(plan, np.ones((15, 8), np.int16)) - without).max() > 1e-3


@pytest.mark.parametrize("method", ["stack", "average", "joint"])
@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_tiny_site_leaves_a_distribution_with_an_outcome_and_a_holdout(method, count):
    plan = plan_of(method, 0, holdout=0.2)
    assert densities(plan, LARGE[0][:count]).sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("method", ["stack", "average", "joint"])
def test_a_site_with_no_rows_shares_arrays_of_the_same_shapes(method):
    plan = plan_of(method)

    def shapes(codes):
        fit = fit_site(plan, 2, codes, LIMITS).fit
        if method == "joint":
            given = [array for step in range(3) for array in joint.give_step(plan, fit, step)]
        else:
            module = {"stack": stack, "average": average}[method]
            given = [*module.give_leaves(plan, 2, fit), *module.give_weights(plan, 2, fit)]
        return [array.shape for array in given]

    assert shapes(LARGE[0][:0]) == shapes(LARGE[0])


@pytest.mark.parametrize("method", ["stack", "average"])
def test_on_shares_a_site_without_rows_has_no_weight_and_three_such_leave_no_model(method):
    plan, nobody = plan_of(method), LARGE[0][:0]
    fits = [fit_site(plan, site, codes, LIMITS) for site, codes in enumerate([*LARGE, nobody])]
    model, *_ = train(plan, fits, 1)
    shared = np.exp(log_density(plan.circuit, model, EVERY_ROW))
    np.testing.assert_allclose(shared, densities(plan, nobody), rtol=1e-3)
    with pytest.raises(CorruptionError, match="no site has enough rows"):
        train(plan, [fit_site(plan, site, LARGE[0][:3], LIMITS) for site in range(3)], 1)
