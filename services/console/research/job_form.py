"""The form that starts a job. Its fields follow the job's declared options."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from flask import redirect, render_template, request
from werkzeug import Response

from fedspn import FedSpnError, InputError, Job
from fedspn.base.option_text import read_pairs, split_commas
from fedspn.base.wire.manifests import check_words
from fedspn.base.wire.options import checked_options
from services.console.research.offers import Offers, current_offers
from spn.options.declaration import Option, OptionGroup, options_of
from spn.schema import number_text

_THOUSANDS = r"[1-9][0-9]{0,2}([, ][0-9]{3})+"
_FLAG = r"--[a-z][a-z-]*[a-z]"


def _whole_number(text: str) -> int:
    if re.fullmatch(_THOUSANDS, text):
        text = re.sub("[, ]", "", text)
    if not re.fullmatch(r"-?[0-9]{1,18}", text):
        raise InputError("give a whole number, in digits")
    return int(text)


def _decimal_number(text: str) -> float:
    """A decimal comma is understood, unless it could as well separate thousands."""
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", text):
        whole, decimal = text.replace(",", ""), number_text(float(text.replace(",", ".")))
        raise InputError(f"{text} could mean {whole} or {decimal}; write one of those")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError("give a number, such as 0.5")
    return number


def _check_limits(option: Option, number: float) -> None:
    if option.ge is not None and number < option.ge:
        raise InputError(f"give at least {number_text(option.ge)}")
    if option.gt is not None and number <= option.gt:
        raise InputError(f"give more than {number_text(option.gt)}")
    if option.le is not None and number > option.le:
        raise InputError(f"give at most {number_text(option.le)}")
    if option.lt is not None and number >= option.lt:
        raise InputError(f"give less than {number_text(option.lt)}")


@dataclass
class Field:
    """One option, with what was typed for it."""

    option: Option
    required: bool
    choices: dict[str, str]
    """The label of each value on offer. It is empty if any text may be typed."""
    given: list[str]
    error: str = ""
    values_by_column: dict[str, dict[str, str]] = field(default_factory=dict)
    """For a value of the outcome: each column's choices."""

    @property
    def takes_commas(self) -> bool:
        return self.option.commas or self.option.refers_to == "client"

    @property
    def widget(self) -> str:
        """Names the macro of `job_form.html` that draws it."""
        option = self.option
        if option.type is bool:
            return "tick"
        if self.choices:
            return "ticks" if option.is_list else "select"
        if option.is_pairs or (option.is_list and not self.takes_commas):
            return "lines"
        return "paragraph" if option.name == "purpose" else "input"

    @property
    def hint(self) -> str:
        hint = self.option.hint or self.option.help.replace(" Repeatable.", "")
        if self.widget == "lines":
            return f"{hint} One to a line."
        if self.widget == "input" and self.option.is_list:
            return f"{hint} Put commas between them."
        return hint

    def _items(self) -> list[str]:
        if self.widget == "lines":
            return [line.strip() for line in "\n".join(self.given).splitlines() if line.strip()]
        if self.widget == "input" and self.option.is_list:
            return split_commas(",".join(self.given))
        return self.given

    def _read_item(self, text: str) -> Any:
        if self.choices and text not in self.choices:
            raise InputError(f"{text[:80]!r} is not on offer; choose from the list")
        if self.option.item_type not in (int, float):
            return check_words(text, self.option.label.lower())
        number = _whole_number(text) if self.option.item_type is int else _decimal_number(text)
        _check_limits(self.option, number)
        return number

    def value(self) -> Any:
        """The value for the SDK, or None if the field is empty. Raises InputError."""
        items = self._items()
        if not items:
            if self.required:
                raise InputError("this is needed")
            return None
        if self.option.type is bool:
            return True
        if self.option.is_pairs:
            return read_pairs(items)
        values = [self._read_item(item) for item in items]
        return values if self.option.is_list else values[0]


def _choices(option: Option, offers: Offers) -> dict[str, str]:
    if option.choices:
        return {each: option.choice_labels.get(each, each.capitalize()) for each in option.choices}
    if option.is_pairs:
        return {}
    if option.refers_to == "column":
        return offers.columns
    if option.refers_to == "value":
        return {value: value for values in offers.values.values() for value in values}
    names = {"site": offers.sites, "dataset": offers.datasets}.get(option.refers_to or "", [])
    return {name: name for name in names}


def _given(option: Option) -> list[str]:
    if request.method == "POST":
        return [text.strip() for text in request.form.getlist(option.name) if text.strip()]
    is_preset = option.default is True or (option.choices and option.default)
    return [str(option.default)] if is_preset else []


def _problem(group: type[OptionGroup], values: dict[str, Any]) -> str:
    try:
        checked_options(group, values, "form")
    except InputError as error:
        return str(error).removeprefix("form: ")
    return ""


class FieldError(InputError):
    """An error that belongs beside one field of the form."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


class JobForm:
    """The fields of some groups of options, filled in from the current request."""

    def __init__(
        self, groups: Sequence[type[OptionGroup]], offers: Offers, without: Sequence[str] = ()
    ) -> None:
        self._groups, self.error = groups, ""
        self.fields: dict[str, Field] = {}
        for name, option in options_of(*groups).items():
            if option.form != "none" and name not in without:
                required = option.required or name == "purpose"  # approvers have little else
                self.fields[name] = Field(
                    option, required, _choices(option, offers), _given(option)
                )
                if option.refers_to == "value":
                    self.fields[name].values_by_column = offers.values
        self.offers = offers

    def placed(self, place: str) -> list[Field]:
        """The fields that are in view ("main"), or under "More options" ("more")."""
        return [
            each
            for each in self.fields.values()
            if place == ("main" if each.required else each.option.form)
        ]

    @property
    def wrong(self) -> list[Field]:
        return [each for each in (*self.placed("main"), *self.placed("more")) if each.error]

    @property
    def outcome(self) -> str:
        return (request.form.get("outcome") or request.form.get("target", "")).strip()

    def read(self) -> dict[str, Any]:
        """The values that were given, by name. A field that cannot be read gets its `error`."""
        values = {}
        for name, each in self.fields.items():
            try:
                value = each.value()
                if value is not None:
                    self._check_value_of_outcome(each)
                    values[name] = value
            except InputError as error:
                each.error = str(error)
        if not self.wrong:
            for group in self._groups:
                self._check_together(group, values)
        return values

    def _check_together(self, group: type[OptionGroup], values: dict[str, Any]) -> None:
        """A broken rule of the group is shown beside the first field without which it holds."""
        problem = _problem(group, values)
        if problem:
            for name in values:
                if not _problem(group, values | {name: None}):
                    self.fields[name].error = problem.removeprefix(f"{name}: ")
                    return

    def _check_value_of_outcome(self, each: Field) -> None:
        if each.option.refers_to != "value":
            return
        if "outcome" not in self.fields and not self.outcome:  # it is a stored model's outcome
            return
        if not self.outcome:
            raise InputError("it is a value of the outcome, so choose the outcome too")
        known = self.offers.values.get(self.outcome)
        if known and not set(each.given) <= known.keys():
            raise InputError(f"choose one of the outcome's values: {', '.join(known.values())}")

    def refuse(self, error: FedSpnError) -> None:
        """Show a refusal in the form's words, beside the field that it is about if there is one."""
        by_flag = {each.option.flag: each for each in self.fields.values()}

        def label(flag: re.Match[str]) -> str:
            return f"“{by_flag[flag[0]].option.label}”" if flag[0] in by_flag else flag[0]

        named = [by_flag[flag] for flag in re.findall(_FLAG, str(error)) if flag in by_flag]
        if isinstance(error, FieldError):
            named = [self.fields[error.name]]
        words = re.sub(_FLAG, label, str(error))
        if named:
            named[0].error = words
        else:
            self.error = words


def job_form_page(
    title: str,
    lead: str,
    groups: Sequence[type[OptionGroup]],
    start: Callable[..., Job],
    without: Sequence[str] = (),
) -> Response | tuple[str, int]:
    """Show a job's form, or start the job that was sent in and go to its page.

    `start` is called with the form's values as keywords. If it raises, the form is shown again.
    The options named in `without` get no field.
    """
    form = JobForm(groups, current_offers(), without)
    if request.method == "POST":
        values = form.read()
        if not form.wrong:
            try:
                return redirect(f"/jobs/{start(**values).id}", 303)
            except FedSpnError as error:
                form.refuse(error)
    page = render_template("research/job_form.html", title=title, lead=lead, form=form)
    return page, 400 if request.method == "POST" else 200
