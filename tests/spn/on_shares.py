"""A whole training over the in-memory channel, as the parties' stages put it together."""

from dataclasses import replace

from smpc.algebra import field, shamir
from smpc.in_process import run_parties
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import Inputs
from spn.model.circuit import Parameters
from spn.secure.hazard import folding
from spn.secure.hazard import regression as hazard_regression
from spn.secure.hazard.evaluation import entry_mixture
from spn.secure.learning import holdout, learned_stack
from spn.secure.learning.methods import average, joint, stack
from spn.secure.learning.validation import validate
from spn.secure.model.evaluation import SharedParameters
from spn.secure.model.model_check import check_model
from spn.secure.outcome import frame_tilting, regression
from spn.secure.outcome.tilting import fold


async def _density(session, plan, fit):
    if plan.options.method == "joint":
        state = joint.start(plan, session.protocol)
        for step in range(joint.schedule_of(plan, session.protocol).steps):
            given = joint.give_step(plan, fit, step, session.protocol)
            await state.step(session, Inputs(session, given), step)
        return state.parameters
    method, me = {"stack": stack, "average": average}[plan.options.method], session.me
    return SharedParameters(
        await method.pool_leaves(session, Inputs(session, method.give_leaves(plan, me, fit)), plan),
        await method.pool_weights(
            session, Inputs(session, method.give_weights(plan, me, fit)), plan
        ),
    )


def train(plan, sites, t, protocol=ProtocolVersion.V3):
    """The model, and the opened score and validation, where the plan has them."""

    async def program(session):
        own, outcome, score, validation = sites[session.me], plan.outcome, None, None
        session = replace(session, protocol=protocol)
        model = await _density(session, plan, own.fit)
        if plan.frame:
            inputs = Inputs(session, learned_stack.give(plan, own.fit, own.structure))
            model = (await learned_stack.pool(session, inputs, plan)).beside(model)
        if outcome:
            inputs = Inputs(session, regression.give(outcome, own.parabola, protocol))
            fitted = await regression.pool(session, inputs, plan, outcome)
            if plan.frame:
                model = await frame_tilting.fold(session, outcome, plan.site_frames, model, fitted)
            else:
                model = await fold(session, outcome, model, fitted)
        if layout := plan.survival:
            inputs = Inputs(session, hazard_regression.give(layout, own.hazards, own.support))
            support = await hazard_regression.open_support(session, inputs, layout)
            fitted = await hazard_regression.pool(
                session, inputs, layout, plan.sampled_rows, support
            )
            model = await folding.fold(session, layout, model, fitted)
        if plan.options.holdout:
            inputs = Inputs(session, holdout.give(plan, t, own.holdout))
            scored = entry_mixture(plan.survival, model) if plan.survival else model
            score = await holdout.mean_log_density(session, inputs, plan, scored)
        if plan.options.holdout and outcome:
            inputs = Inputs(session, holdout.give_rows(plan, t, own.holdout))
            validation = await validate(session, inputs, plan, outcome, model)
        await check_model(session, plan.circuit, model)
        return model, score, validation

    results = run_parties(len(sites), t, program)

    def reveal(part, fraction_bits=FRACTION_BITS):
        shares = {
            i + 1: getattr(result[0], part).require_degree_t() for i, result in enumerate(results)
        }
        return field.to_floats(shamir.reconstruct(shares, t), fraction_bits)

    bits = reveal("structure", 0) == 1 if plan.frame else None
    return Parameters(reveal("log_leaves"), reveal("log_weights"), bits), *results[0][1:]
