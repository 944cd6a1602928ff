"""An option is declared once, and the command, the SDK, the wire and the approver's view follow."""

import inspect
from typing import Annotated, Literal

import pytest
import typer
from typer.testing import CliRunner

from fedspn import Client, InputError
from fedspn.base.job_terms import DataTerms, TabulateTerms, TrainTerms, ValidateTerms
from fedspn.base.wire.options import (
    all_options,
    checked_options,
    describe_options,
    options_message,
    read_options,
    read_part,
    sent_options,
)
from fedspn.v1.model_pb2 import TrainingOptions
from services.cli.declared import takes_options
from spn.options.common import PrivacyOptions
from spn.options.declaration import Option, OptionGroup, options_of
from spn.options.regress import RegressOptions
from spn.options.tabulate import TabulateOptions
from spn.options.train import TrainOptions
from spn.options.validate import ValidateOptions


class EveryType(OptionGroup):
    target: Annotated[str, Option("Target", "Required.", refers_to="column")]
    where: Annotated[tuple[str, ...] | None, Option("Where", "Repeatable.")] = None
    linear: Annotated[
        tuple[str, ...] | None, Option("Linear", "A list.", commas=True, min_length=1)
    ] = None
    at: Annotated[tuple[float, ...] | None, Option("Times", "Numbers.")] = None
    by_site: Annotated[bool, Option("By site", "A flag.")] = False
    missing: Annotated[Literal["complete", "category"], Option("Missing", "A choice.")] = "complete"
    strata: Annotated[Literal["site"] | None, Option("Strata", "A choice, or none.")] = None
    reference: Annotated[dict[str, str] | None, Option("Reference", "Pairs.")] = None
    ridge: Annotated[float, Option("Ridge", "A number.", gt=0)] = 6.0


def given_by_command(*arguments):
    seen, app = [], typer.Typer()

    @app.command()
    @takes_options(EveryType)
    def command(options):
        seen.append(options)

    CliRunner().invoke(app, arguments, catch_exceptions=False)
    return seen[0] if seen else None


def test_a_command_reads_every_type_of_option():
    arguments = "--target y --where a=1,2 --where b>3 --linear a,b --linear c --at 1 --at 2.5"
    arguments += " --by-site --missing category --strata site --reference age=>=65 --ridge 2"
    given = given_by_command(*arguments.split())
    assert checked_options(EveryType, given, "test").model_dump() == {
        "target": "y",
        "where": ("a=1,2", "b>3"),
        "linear": ("a", "b", "c"),
        "at": (1, 2.5),
        "by_site": True,
        "missing": "category",
        "strata": "site",
        "reference": {"age": ">=65"},
        "ridge": 2,
    }


def test_a_command_passes_on_no_default_and_insists_on_a_required_option():
    assert given_by_command("--target", "y") == {"target": "y"}
    assert given_by_command() is None


@pytest.mark.parametrize("pairs", [["sex"], ["=male"], ["sex="], ["sex=male", "sex=female"]])
def test_malformed_pairs_are_refused(pairs):
    with pytest.raises(InputError, match="--reference: "):
        given_by_command("--target", "y", *(f"--reference={pair}" for pair in pairs))


def test_the_sdk_takes_one_item_for_a_list_and_values_of_any_type():
    given = {"target": "y", "where": "a > 1", "at": 365, "reference": {"a": True, "b": 2}}
    options = checked_options(EveryType, given, "test")
    assert (options.where, options.at) == (("a > 1",), (365,))
    assert options.reference == {"a": "true", "b": "2"}


@pytest.mark.parametrize(
    "wrong", [{"linear": []}, {"ridge": 0}, {"ridge": float("nan")}, {"missing": "drop"}]
)
def test_limits_are_enforced(wrong):
    with pytest.raises(InputError, match=f"test: {next(iter(wrong))}: "):
        checked_options(EveryType, {"target": "y"} | wrong, "test")


@pytest.mark.parametrize(
    ("call", "groups"),
    [
        (Client.train, (TrainOptions, TrainTerms)),
        (Client.regress, (RegressOptions, DataTerms)),
        (Client.start_regression, (RegressOptions, DataTerms)),
        (Client.tabulate, (TabulateOptions, TabulateTerms)),
        (Client.validate, (ValidateOptions, ValidateTerms)),
        (Client.start_validation, (ValidateOptions, ValidateTerms)),
        (Client.start_tabulation, (TabulateOptions, TabulateTerms)),
    ],
)
def test_a_calls_keywords_are_exactly_the_declared_options(call, groups):
    """A keyword that is not declared would be ignored without a word."""
    keywords = inspect.signature(call).parameters.keys() - {"self", "name", "wait", "progress"}
    assert keywords == options_of(*groups).keys()


def test_every_declared_option_has_a_field_on_the_wire_and_a_label_of_its_own():
    assert all_options().keys() <= set(TrainingOptions.DESCRIPTOR.fields_by_name)
    assert len({option.label for option in all_options().values()}) == len(all_options())


def test_a_request_carries_only_the_defaults_that_every_release_knows():
    def sent(group):
        return sent_options(options_message(checked_options(group, {}, "test")))

    assert sent(TrainOptions) == {"method": "stack", "weighting": "rank", "seed": 0}
    assert sent(TabulateOptions) == {}


def test_an_option_of_another_kind_of_job_is_refused():
    message = TrainingOptions(epsilon=1, components=3)
    with pytest.raises(InputError, match="components"):
        read_options(TabulateOptions, message)
    assert read_part(PrivacyOptions, message).epsilon == 1


def test_approvers_see_every_option_that_is_set():
    given = {"epsilon": 0.5, "outcome": "dead", "event": True, "seed": 7}
    assert describe_options(options_message(checked_options(TrainOptions, given, "test"))) == {
        "Epsilon": "0.5",
        "Delta": "1e-06",
        "Outcome": "dead",
        "Event": "true",
        "Seed": "7",
    }
