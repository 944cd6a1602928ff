"""The result of a study, for programs."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fedspn.base.effects.result import Regression
from fedspn.base.files import write
from fedspn.base.presentation.content import Presentation
from fedspn.base.presentation.result import Result
from fedspn.base.results import ModelInfo
from fedspn.base.study import methods, report
from fedspn.base.study.page import report_page
from fedspn.base.tabulation import Tabulation
from fedspn.base.validation.result import Validation

if TYPE_CHECKING:
    import pandas as pd

StepResult = Tabulation | Regression | ModelInfo | Validation


@dataclass(frozen=True)
class StudyStep:
    """One step of a study, once the study is over.

    Attributes:
        number: Its place in the study, from 1.
        kind: `tabulate`, `regress`, `train` or `validate`.
        job: The id of its job.
        state: `succeeded`, `failed`, `cancelled` or `not run`.
        error: Why it has no result, if it has none.
        terms: What it was asked to do, in words for people.
        result: A `Tabulation`, `Regression`, `ModelInfo` or `Validation`, if it succeeded.

    Example:
        >>> client.run_study({"name": "first", "steps": ["tabulate"]}).steps[0].kind
        'tabulate'
    """

    number: int
    kind: str
    job: str
    state: str
    error: str
    terms: dict[str, str]
    result: StepResult | None


@dataclass(frozen=True)
class Study(Result):
    """A study that is over. Its presentation is its report.

    Attributes:
        name: As in its file.
        job: The id of the study's own job.
        purpose: What its operator said it is for.
        requester: Who asked for it.
        date: When they asked, in ISO 8601.
        steps: Each `StudyStep`, in order.
        warnings: Those of its own job and of its trainings. Each result has its own too.

    Example:
        >>> client.run_study({"name": "first", "steps": ["tabulate"]}).failed
        ()
    """

    name: str
    job: str
    purpose: str
    requester: str
    date: str
    steps: tuple[StudyStep, ...]
    warnings: tuple[str, ...]

    @property
    def failed(self) -> tuple[StudyStep, ...]:
        """The steps that have no result."""
        return tuple(step for step in self.steps if step.result is None)

    @property
    def methods(self) -> str:
        """What was done in this run, in paragraphs for a paper's methods."""
        return "\n\n".join(methods.paragraphs(self))

    def presentation(self) -> Presentation:
        return report.presentation(self)

    def to_frames(self) -> dict[str, "pd.DataFrame"]:
        """The main table of each step that has one. A step's own `result` has its other tables.

        Returns:
            DataFrames by the step's kind: "tabulate", "regress" and "validate". A kind's second
            step is "regress_2", and so on. A step that has no result is left out. The curves of
            "tabulate" are under "survival", and those of "tabulate_2" under "survival_2".

        Example:
            >>> list(client.run_study({"name": "first", "steps": ["tabulate"]}).to_frames())
            ['tabulate']
        """
        frames = {}
        for step in self.steps:
            place = [each.kind for each in self.steps[: step.number]].count(step.kind)
            suffix = "" if place == 1 else f"_{place}"
            if step.result is not None and not isinstance(step.result, ModelInfo):
                frames[step.kind + suffix] = step.result.to_frame()
            if isinstance(step.result, Tabulation) and step.result.survival:
                frames["survival" + suffix] = step.result.to_frame("survival")
        return frames

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """Write the report, as one HTML file that loads nothing else.

        Args:
            path: The file to write. One that exists is replaced.

        Raises:
            OSError: The file cannot be written.

        Example:
            >>> study = client.run_study({"name": "first", "steps": ["tabulate"]})
            >>> study.write_report("first.html")
        """
        write(Path(path), report_page(self.presentation()))
