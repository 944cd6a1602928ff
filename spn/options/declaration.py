"""How an option is declared, and how to list the options of a class."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

_LIMITS = ("ge", "gt", "le", "lt", "min_length", "max_length")


@dataclass(frozen=True, eq=False)
class Option:
    """What is known of an option besides its name, type and default, which the attribute gives.

        seed: Annotated[int, Option("Seed", "For the random start.", metavar="N", ge=0)] = 0

    The type decides how it is typed in. A `bool` is a flag, and a `Literal` is a choice. A
    `tuple[T, ...]` is repeatable, or one list with `commas`. A `dict[str, str]` is repeatable
    COLUMN=VALUE pairs. Tuples and dicts default to None. An option with no default is required.
    """

    label: str
    """Its name for people: in forms, and for approvers."""
    help: str
    """One or two short sentences for `--help`."""
    metavar: str | None = None
    hint: str | None = None
    """Replaces `help` in forms, which have no flags to refer to."""
    ge: float | None = None
    gt: float | None = None
    le: float | None = None
    lt: float | None = None
    min_length: int | None = None
    max_length: int | None = None
    commas: bool = False
    """The command takes the items as A,B,C."""
    refers_to: Literal["column", "value", "site", "dataset", "client"] | None = None
    """What the option, or each of its items, names. A value is a value of the outcome."""
    choice_labels: Mapping[str, str] = field(default_factory=dict)
    form: Literal["main", "more", "none"] = "more"
    """Where the console's form has it: in view, under "More options", or nowhere."""
    from_file: bool = False
    """The command takes the path of a file, and reads the value from it."""
    validated_as: Callable[[], Any] | None = None
    """Returns the exact type, if that is too slow to import for `--help`."""

    # `options_of` fills these in from the attribute.
    name: str = ""
    type: Any = None
    """Without `| None`."""
    default: Any = None
    required: bool = False

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def choices(self) -> tuple[str, ...]:
        return get_args(self.type) if get_origin(self.type) is Literal else ()

    @property
    def is_list(self) -> bool:
        return get_origin(self.type) is tuple

    @property
    def is_pairs(self) -> bool:
        return get_origin(self.type) is dict

    @property
    def item_type(self) -> Any:
        """The type of a list's items, or else the option's own."""
        return get_args(self.type)[0] if self.is_list else self.type

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        """pydantic calls this to learn how to validate the attribute."""
        from pydantic import Field

        limits = {key: getattr(self, key) for key in _LIMITS if getattr(self, key) is not None}
        exact = self.validated_as() if self.validated_as else source
        return handler.generate_schema(Annotated[exact, Field(**limits)])


class OptionGroup:
    """Options that belong together. A kind of job inherits every group that it takes."""

    def check(self) -> None:
        """Raise ValueError if the options contradict each other. Call `super().check()` first."""


def _without_none(annotation: Any) -> Any:
    if get_origin(annotation) not in (Union, UnionType):
        return annotation
    (only,) = (each for each in get_args(annotation) if each is not NoneType)
    return only


def options_of(*groups: type[OptionGroup]) -> dict[str, Option]:
    """The groups' options by name, inherited ones first."""
    found = {}
    for group in groups:
        for name, hint in get_type_hints(group, include_extras=True).items():
            annotation, option = get_args(hint)
            found[name] = replace(
                option,
                name=name,
                type=_without_none(annotation),
                default=getattr(group, name, None),
                required=not hasattr(group, name),
            )
    return found
