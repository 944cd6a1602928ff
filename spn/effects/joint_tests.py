"""The Wald tests of a regression: one for each column, and one for an interaction."""

from dataclasses import dataclass

import numpy as np

from spn.effects.progress import Flags, Progress
from spn.encoding import Floats


@dataclass(frozen=True, eq=False)
class JointTest:
    """Whether some contrasts of the coefficients are all zero."""

    term: int
    of_interaction: bool
    contrasts: Floats
    """By coefficients. The design fixes how many there are, and unused ones are zero."""

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.contrasts.any(axis=1).sum())

    @property
    def has_own_statistic(self) -> bool:
        """The test of a single coefficient follows from its estimate, so it opens nothing more."""
        return int(np.count_nonzero(self.contrasts)) > 1


def joint_tests(progress: Progress, reported: Flags) -> list[JointTest]:
    """Over the coefficients that are `reported`. A linear column is tested on its slopes alone."""
    design, tests = progress.design, []
    picks = np.diag(reported.astype(np.float64))
    for number, term in enumerate(design.terms):
        by_level: dict[int, list[int]] = {}
        for place, coefficient in enumerate(progress.coefficients, 1):
            if coefficient.term == number and (progress.is_slope(coefficient) or not term.linear):
                by_level.setdefault(coefficient.level, []).append(place)
        places = [place for group in by_level.values() for place in group]
        tests.append(JointTest(number, False, picks[places]))
        if design.interaction and design.interaction[0] == number:
            differences = [_differences(picks[group]) for group in by_level.values()]
            tests.append(JointTest(number, True, np.concatenate(differences)))
    return tests


def _differences(picks: Floats) -> Floats:
    """Of each reported coefficient from the first one, filled up with zeros."""
    used, differences = picks[picks.any(axis=1)], np.zeros_like(picks[1:])
    differences[: max(len(used) - 1, 0)] = used[1:] - used[:1]
    return differences
