"""Every public call of the SDK documents itself, and its example runs on a real federation."""

import dataclasses
import doctest
import inspect
import re
import shutil

import pandas as pd
import pytest

import fedspn
import fedspn.sklearn
from tests.federation import binary_rows
from tests.survival.trained import EXPORTED


def is_ours(function):
    return function.__module__.startswith("fedspn")


def public_objects():
    """By name: each public function, class, method and property. Errors only have a sentence."""
    found = {}
    for package in (fedspn, fedspn.sklearn):
        for name in package.__all__:
            value = getattr(package, name)
            if inspect.isclass(value) and issubclass(value, BaseException):
                continue
            found[name] = value
            for key, member in inspect.getmembers(value) if inspect.isclass(value) else ():
                is_api = isinstance(member, property) or inspect.isroutine(member)
                if is_api and not key.startswith("_") and is_ours(getattr(member, "fget", member)):
                    found[f"{name}.{key}"] = member
    return found


PUBLIC = public_objects()
CALLS = {name: value for name, value in PUBLIC.items() if inspect.isroutine(value)}
RESULTS = {name: value for name, value in PUBLIC.items() if dataclasses.is_dataclass(value)}
# A coroutine shares its docstring with the blocking call, whose name comes last and so is kept.
EXAMPLES = {
    inspect.getdoc(value): name
    for name, value in sorted(PUBLIC.items())
    if ">>>" in (inspect.getdoc(value) or "")
}


def section(value, title):
    """The indented lines under `title:` in a Google-style docstring."""
    found = re.search(rf"^{title}:\n((?:(?:    .*)?(?:\n|\Z))+)", inspect.getdoc(value) or "", re.M)
    return found[1] if found else ""


def entries(value, title):
    return set(re.findall(r"^    \**(\w+): \S", section(value, title), re.M))


def faults_of(call):
    signature = inspect.signature(call)
    parameters = signature.parameters.keys() - {"self"}
    faults = [f"parameter {name}" for name in sorted(parameters ^ entries(call, "Args"))]
    if signature.return_annotation not in (None, "None") and not (
        section(call, "Returns") or section(call, "Yields")
    ):
        faults.append("result")
    if parameters and not entries(call, "Raises"):
        faults.append("errors")
    if ">>>" not in section(call, "Example"):
        faults.append("example")
    return faults


def test_every_call_documents_its_parameters_result_errors_and_an_example():
    assert {"Client.train", "AsyncClient.train", "Model.sample", "load"} <= CALLS.keys()
    assert {name: faults for name, call in CALLS.items() if (faults := faults_of(call))} == {}


def test_the_check_notices_what_a_docstring_lacks():
    def call(first, second) -> int:
        """Adds.

        Args:
            first: One number.
            third: It was removed.
        """

    expected = ["parameter second", "parameter third", "result", "errors", "example"]
    assert faults_of(call) == expected


def test_everything_public_has_a_docstring_and_results_document_their_fields():
    assert [name for name, value in PUBLIC.items() if not inspect.getdoc(value)] == []
    for name, result in RESULTS.items():
        fields = {field.name for field in dataclasses.fields(result) if field.name[0] != "_"}
        assert fields - entries(result, "Attributes") == set(), name


@pytest.mark.parametrize(
    ("blocking", "awaited"), [("Client", "AsyncClient"), ("Model", "AsyncModel")]
)
def test_every_blocking_call_has_an_asynchronous_one_with_the_same_parameters(blocking, awaited):
    for name, call in CALLS.items():
        if name.startswith(f"{blocking}."):
            twin = CALLS[name.replace(blocking, awaited, 1)]
            assert inspect.signature(twin).parameters == inspect.signature(call).parameters
            is_asynchronous = inspect.iscoroutinefunction(twin) or inspect.isasyncgenfunction(twin)
            assert is_asynchronous == (name != "Client.from_profile"), name


@pytest.fixture(scope="module")
def folder(small, tmp_path_factory):
    """Where the examples run. It has the files that they name."""
    path = tmp_path_factory.mktemp("examples")
    small.new_profile("a", "former-reader")
    revocations, _ = small.member("a").revoke("former-reader", None)
    shutil.copy(revocations, path / "revoked.crl")
    return path


def case(example, name):
    """Training with noise, and validating, take several times as long as any other example."""
    is_slow = "epsilon=" in example or re.search(r"client\.\w*validat", example)
    return pytest.param(name, marks=pytest.mark.slow) if is_slow else name


@pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")
@pytest.mark.parametrize("name", [case(*each) for each in EXAMPLES.items()])
def test_the_example_runs(name, small, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("FEDSPN_PROFILE", str(small.folder.profile))
    names = {
        "client": small.client,
        "model": small.client.model("m"),
        "survival_model": fedspn.load(EXPORTED),
        "rows": pd.DataFrame(binary_rows(40, 8, seed=9), columns=[f"x{i}" for i in range(1, 9)]),
    }
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, "", 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)
