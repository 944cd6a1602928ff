"""The options of `train` and `simulate`."""

from typing import Annotated, Any, Literal

from spn.limits import MAX_COMPONENTS
from spn.options.common import ColumnOptions, DataOptions, PrivacyOptions, TimeOptions
from spn.options.declaration import Option, OptionGroup

Method = Literal["stack", "average", "joint"]
Weighting = Literal["rank", "uniform", "inverse", "inverse-square"]
UNUSED_WITH_NOISE = {"method", "weighting", "iterations", "tolerance"}


def _forest_type() -> Any:
    from spn.model.rat_spn import RatShape

    return tuple[RatShape, ...] | None


class FittingOptions(OptionGroup):
    method: Annotated[
        Method,
        Option(
            "Method",
            "Pool the sites' own models, or (joint) fit one on all rows.",
            hint="It has no effect with an epsilon.",
            choice_labels={
                "stack": "Stack: quick, for a few large sites",
                "joint": "Joint: slower, best for many small sites",
            },
        ),
    ] = "stack"
    components: Annotated[
        int | None,
        Option(
            "Components",
            "Mixture components in the whole model. Default: 300, or 60 with --time.",
            metavar="K",
            hint="The size of the model. By default 300, or 60 with a time.",
            ge=1,
            le=MAX_COMPONENTS,
        ),
    ] = None
    forest: Annotated[
        tuple[Any, ...] | None,
        Option(
            "Forest",
            "RAT-SPN shapes, in place of --components.",
            metavar="FILE",
            min_length=1,
            max_length=256,
            form="none",
            from_file=True,
            validated_as=_forest_type,
        ),
    ] = None
    structure: Annotated[
        Literal["fixed", "learned"],
        Option(
            "Structure",
            "With learned, each site also learns which columns belong together, in secret. "
            "Better on wide tables, and slower to query.",
            hint="A learned one fits wide tables better, and is slower to query. It takes no "
            "time and no epsilon.",
            choice_labels={
                "fixed": "Fixed: the same whatever the data",
                "learned": "Learned: by each site, and kept secret",
            },
        ),
    ] = "fixed"
    weighting: Annotated[
        Weighting,
        Option(
            "Weighting",
            "How a site weights its structures by their validation scores.",
        ),
    ] = "rank"
    iterations: Annotated[
        int | None,
        Option(
            "Iterations",
            "The most EM steps. Default: 30, of which joint takes 17, or 300 with --tolerance.",
            metavar="N",
            hint="The most steps of fitting. By default 30, or 300 with a tolerance.",
            ge=1,
            le=10_000,
        ),
    ] = None
    tolerance: Annotated[
        float | None,
        Option(
            "Tolerance",
            "Stop EM once the score stays this close to its best for 10 steps.",
            metavar="NATS",
            gt=0,
        ),
    ] = None
    seed: Annotated[
        int,
        Option(
            "Seed",
            "For structures and EM, never for masks or keys.",
            metavar="N",
            ge=0,
            lt=2**32,
        ),
    ] = 0
    holdout: Annotated[
        float | None,
        Option(
            "Holdout",
            "Keep rows back, and open pooled scores on them.",
            metavar="FRACTION",
            gt=0,
            le=0.5,
            form="none",  # the form has a box to tick in its place
        ),
    ] = None

    @property
    def most_iterations(self) -> int:
        return self.iterations or (300 if self.tolerance else 30)


class TrainOptions(ColumnOptions, DataOptions, TimeOptions, FittingOptions, PrivacyOptions):
    """How a model is to be trained."""

    def check(self) -> None:
        super().check()
        if self.components and self.forest:
            raise ValueError("give components or a forest, not both")
        if self.epsilon and self.forest:
            raise ValueError("epsilon trains a flat mixture; give components, and no forest")
        if self.structure == "learned":
            self._check_learned_structure()

    def _check_learned_structure(self) -> None:
        if self.time:
            raise ValueError("a learned structure cannot take a time; leave one of them out")
        if self.epsilon:
            raise ValueError("a learned structure cannot take an epsilon; leave one of them out")
        if self.forest:
            raise ValueError("give a learned structure or a forest, not both")
        if self.method != "stack":
            raise ValueError(f"a learned structure needs the method stack, not {self.method}")
