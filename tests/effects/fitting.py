"""Regressions on synthetic tables: in the clear, on shares in memory, and by statsmodels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit

from fedspn.base.effects.request import design_of
from fedspn.base.wire.options import checked_options
from smpc.in_process import run_parties
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import Inputs
from spn.effects import reference
from spn.effects.estimates import fit_of
from spn.effects.progress import Progress
from spn.effects.rows import Rows
from spn.effects.sums import site_sums
from spn.options.regress import RegressOptions
from spn.schema import Schema
from spn.secure.effects import parts

SCHEMA = Schema.model_validate(
    {
        "fields": [
            {"name": "age", "type": "number", "bins": [50, 60, 70], "unit": "years"},
            {"name": "sex", "categories": [{"value": "F", "label": "female"}, "M"]},
            {"name": "stage", "title": "Stage", "categories": ["I", "II", "III", "IV"]},
            {"name": "treated", "type": "boolean"},
            {"name": "flag", "type": "boolean"},
            {"name": "year", "type": "integer", "bins": [0]},
            {"name": "pressure", "type": "number", "bins": [120, 140]},
            {"name": "dead", "type": "boolean"},
        ]
    }
)


def patients(count, seed=0, sites=3, intercept=-1.0):
    """Synthetic. The sites differ in their risk and in how many they treat."""
    random = np.random.default_rng(seed)
    site = random.integers(sites, size=count)
    shift = np.linspace(-0.5, 0.5, sites)[site]
    table = pd.DataFrame(
        {
            "site": site,
            "age": random.normal(62, 11, count).round(),
            "sex": random.choice(["F", "M"], count),
            "stage": random.choice(["I", "II", "III", "IV"], count, p=[0.35, 0.3, 0.2, 0.15]),
            "treated": random.random(count) < expit(2 * shift),
            "flag": random.random(count) < 0.3,
            "year": random.integers(2017, 2022, count),
        }
    )
    stage = table.stage.map({"I": 0, "II": 0.3, "III": 0.8, "IV": 1.4})
    risk = 0.03 * (table.age - 62) + stage - 0.5 * table.treated + 0.1 * (table.year - 2019) + shift
    table["pressure"] = (130 + 8 * risk + random.normal(0, 12, count)).round(1)
    table["dead"] = random.random(count) < expit(intercept + risk)
    return table


def rows_of(design, table, schema=SCHEMA):
    codes = np.full((len(table), len(schema.fields)), -1, np.int16)
    for position, column in enumerate(schema.fields):
        cells = table[column.name]
        if column.bins:
            found = np.searchsorted(column.bins, cells.to_numpy(float), side="right")
        else:
            found = cells.map({value: code for code, value in enumerate(column.values)})
        codes[:, position] = np.where(cells.isna(), -1, found)
    numbers = {place: table[schema.names[place]].to_numpy(float) for place in design.first_centres}
    return Rows.of(design, codes, numbers)


def options_for(**options):
    return checked_options(RegressOptions, {"outcome": "dead", **options}, "regression")


def prepared(table, schema=SCHEMA, **options):
    design = design_of(schema, options_for(**options))
    return design, [rows_of(design, own, schema) for _, own in table.groupby("site")]


def in_the_clear(table, **options):
    return reference.regress(*prepared(table, **options))[0]


def run_on_shares(design, sites, threshold=1):
    """Each site is a holder. Returns the fit, what each part opened, and one party's channel."""

    async def program(session):
        session = replace(session, protocol=ProtocolVersion.V3)
        progress, history = Progress.start(design), []
        for _ in design.parts:
            if history:
                progress = progress.after(history[-1])
            given = parts.give(site_sums(progress, sites[session.me]), session.protocol)
            history.append(await parts.run_part(session, Inputs(session, given), progress))
        return fit_of(progress, history[-1]), history, session.channel

    return run_parties(len(sites), threshold, program)[0]


def on_shares(table, **options):
    return run_on_shares(*prepared(table, **options))[0]


def by_statsmodels(table, formula, measure="odds-ratio"):
    table = table.assign(dead=table.dead.astype(float))
    if measure == "odds-ratio":
        return smf.logit(formula, table).fit(disp=False, tol=1e-10)
    if measure == "risk-ratio":
        return smf.poisson(formula, table).fit(disp=False, tol=1e-10, cov_type="HC0")
    return smf.ols(formula, table).fit(cov_type="HC0")


def numbers(fit):
    """The estimates and their standard errors, in the order of the columns."""
    return np.array([(e.value, e.standard_error) for e in fit.estimates if e.value is not None]).T


def statuses(fit, term):
    return [each.status for each in fit.estimates if each.term == term]


def expected_numbers(model):
    kept = [name for name in model.params.index if name != "Intercept" and "site" not in name]
    return model.params[kept].to_numpy(), model.bse[kept].to_numpy()


def assert_exact(fit, values, errors):
    found_values, found_errors = numbers(fit)
    assert np.abs((found_values - values) / errors).max() < 0.01
    assert np.abs(found_errors / errors - 1).max() < 0.01


def assert_within_rounding(fit, values, errors):
    """Half a step of each grid, and 2% more for the rounded step that the last one starts from."""
    found_values, found_errors = numbers(fit)
    assert np.abs((found_values - values) / found_errors).max() < 1 / 8 + 0.02
    assert np.abs(np.log(found_errors / errors)).max() < np.log(2) / 16 + 0.02
