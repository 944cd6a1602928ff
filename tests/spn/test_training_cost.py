"""The rounds and bytes of training, for three holders and a table of the stroke trial's shape."""

from dataclasses import replace

import pytest

from smpc.in_process import run_parties
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import Inputs
from smpc.shares import Shared
from spn.learning.methods.joint import Schedule
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site
from spn.secure.learning.methods import joint
from spn.secure.model.evaluation import SharedParameters
from spn.secure.outcome import regression, tilting
from tests.spn.test_model import random_rows

SIZES = (8, 2, 4, 3, 2, 2, 2, 2, 2, 2, 5, 3, 3, 3, 3, 3, 3, 3, 3, 5, 2, 2)


def costs(plan, program):
    """The rounds up to each `yield` of `program` from the last, and the parties' mean MB."""
    sites = [fit_site(plan, site, random_rows(SIZES, 30, site)) for site in range(3)]

    async def counted(session):
        session, channel = replace(session, protocol=ProtocolVersion.V3), session.channel
        found, rounds, sent = [], 0, 0
        async for _ in program(session, sites):
            found.append((channel.rounds - rounds, (channel.bytes_sent - sent) / 1e6))
            rounds, sent = channel.rounds, channel.bytes_sent
        return found

    by_part = zip(*run_parties(3, 1, counted), strict=True)
    return [(max(r for r, _ in part), sum(mb for _, mb in part) / 3) for part in by_part]


def test_the_cost_of_an_outcomes_regression_and_fold():
    plan = Plan(SIZES, 3, Options(iterations=1), len(SIZES) - 1)

    async def program(session, sites):
        given = regression.give(plan.outcome, sites[session.me].parabola, session.protocol)
        fitted = await regression.pool(session, Inputs(session, given), plan, plan.outcome)
        yield
        mixture = plan.method.pool(plan, [site.fit for site in sites])
        shared = SharedParameters(*map(Shared.fixed, (mixture.log_leaves, mixture.log_weights)))
        await tilting.fold(session, plan.outcome, shared, fitted)
        yield

    solving, folding = costs(plan, program)
    assert solving[0] <= 245 and solving[1] <= 12
    assert folding[0] <= 180 and folding[1] <= 50


def test_the_cost_of_joints_start_and_of_a_step():
    plan = Plan(SIZES, 3, Options(method="joint"))

    async def program(session, sites):
        state = joint.start(plan, session.protocol)
        for step in range(2):
            given = joint.give_step(plan, sites[session.me].fit, step)
            await state.step(session, Inputs(session, given), step)
            yield

    first, second = costs(plan, program)
    assert first[0] <= 230 and first[1] <= 57
    assert second[0] <= 71 and second[1] <= 49
    assert Schedule(plan).steps * second[1] <= 830  # the choice of the smoothing adds about 110


@pytest.mark.parametrize("iterations", [None, 1, 2, 17, 30, 100])
@pytest.mark.parametrize("is_v2", [False, True])
def test_joint_takes_each_step_in_one_part_and_as_many_as_are_asked_for(iterations, is_v2):
    plan = Plan(SIZES, 3, Options(method="joint", iterations=iterations))
    schedule, parts = Schedule(plan, is_v2), plan.options.most_iterations
    taken = [schedule.step_of(part) for part in range(parts)]
    assert [step for step in taken if step is not None] == list(range(schedule.steps))
    assert (taken[0], taken[-1]) == (0, schedule.steps - 1)
    assert schedule.steps == (iterations or (30 if is_v2 else 17))
    # A site works out its floor from this rate, before it knows the version.
    assert schedule.rate(schedule.steps - 1) == Schedule(plan, True).rate(parts - 1)
