"""Turns a class of declared options into a pydantic model that validates them."""

from typing import Self

from pydantic import BaseModel, ConfigDict, model_validator

from spn.options.declaration import OptionGroup

# Outside the class: there, mypy would refuse the inherited options as keywords of the constructor.
_STRICT = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
_MODELS: dict[type[OptionGroup], type["Validated"]] = {}


class Validated(BaseModel, OptionGroup):
    """Inherit this before an `OptionGroup`, to have its types, limits and `check` enforced."""

    model_config = _STRICT

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self.check()
        return self


def validating_model(group: type[OptionGroup]) -> type[Validated]:
    """A subclass of `group` that validates its values."""
    if group not in _MODELS:
        _MODELS[group] = type(group.__name__, (Validated, group), {"__module__": group.__module__})
    return _MODELS[group]
