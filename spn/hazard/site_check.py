"""Each site's private check that a survival model's risks do not contradict its own patients.

It catches a site that codes its status the other way round: there, patients whom the model puts at
higher risk have clearly fewer events. It is the ranking test of `spn.outcome.site_check`, with
whether a patient had the event as the outcome, and a lower bar, as censoring blurs that outcome.
"""

from dataclasses import replace

import numpy as np

from spn.encoding import Codes, Floats
from spn.hazard.layout import SurvivalLayout
from spn.hazard.regression import Patients
from spn.outcome import site_check
from spn.outcome.regression import Outcome
from spn.outcome.site_check import SiteCheck
from spn.survival.follow_up import EVENT

_DEVIATIONS, _CLEARLY_REVERSED, _ALWAYS_PASSED = 3.5, 0.1, -2.0


def checked_outcome(layout: SurvivalLayout) -> Outcome:
    """The predictors, and then whether there was an event."""
    return Outcome((*layout.predictor_sizes, 2), len(layout.predictor_sizes))


def _labelled(layout: SurvivalLayout, patients: Patients) -> Codes:
    predictors = np.delete(patients.codes, layout.follow_up_columns, axis=1)
    return np.column_stack([predictors, patients.follow_up.cause == EVENT]).astype(np.int16)


def _least_cosine(patients: int) -> float:
    return -min(2.0, max(_CLEARLY_REVERSED, _DEVIATIONS / max(1, patients) ** 0.5))


def prepare(layout: SurvivalLayout, patients: Patients, sampled_rows: int) -> SiteCheck:
    """Return the site's input to the check on shares, `spn.secure.outcome.site_check`."""
    rows = _labelled(layout, patients)
    check = site_check.prepare(checked_outcome(layout), rows, sampled_rows, lambda: None)
    return replace(check, least_cosines=np.array([_ALWAYS_PASSED, _least_cosine(len(patients))]))


def fails(patients: Patients, log_hazards: Floats) -> bool:
    """Return whether a model fails, in cleartext, given a log-hazard for each patient."""
    events = patients.follow_up.cause == EVENT
    if not len(events) or events.std() * log_hazards.std() < 1e-9:
        return False
    return bool(np.corrcoef(events, log_hazards)[0, 1] < _least_cosine(len(patients)))
