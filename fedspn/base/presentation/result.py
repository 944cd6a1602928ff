"""What every kind of result derives from."""

from abc import ABC, abstractmethod

from fedspn.base.presentation import html
from fedspn.base.presentation.content import Presentation


class Result(ABC):
    """A dataclass whose fields are for programs, and whose presentation is for people."""

    @abstractmethod
    def presentation(self) -> Presentation:
        """What the commands, the consoles and notebooks show of this result.

        Returns:
            Its `title`, `facts`, `figures`, `tables`, `plots`, `notes`, `warnings` and `sections`.
            Their wording is for people, and may change between releases.

        Example:
            >>> model.info.presentation().title.startswith("Model m@")
            True
        """

    def _repr_html_(self) -> str:
        return html.notebook(self.presentation())
