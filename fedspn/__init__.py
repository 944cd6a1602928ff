"""The client SDK of fedspn. The names here are its whole public interface, with two modules:
`fedspn.v1` and `fedspn.sklearn`.

from fedspn import Client

with Client.from_profile("profile.yaml") as client:
    client.model("heart").log_density([{"age": 61, "sex": "male"}])
"""

from importlib import import_module
from typing import TYPE_CHECKING

from fedspn.base.errors import (
    BudgetError,
    DeadlineError,
    FedSpnError,
    FedSpnWarning,
    InputError,
    JobError,
    NotFoundError,
    OverloadedError,
    RefusedError,
    UnavailableError,
)

if TYPE_CHECKING:
    from fedspn._sdk.client import Client
    from fedspn._sdk.coroutines import AsyncClient, AsyncModel
    from fedspn._sdk.model import Model
    from fedspn._sdk.offline import load
    from fedspn.base.effects.result import Regression
    from fedspn.base.evaluation import Evaluation
    from fedspn.base.job_record import Job, Stage, Traffic
    from fedspn.base.model_times import ModelTimes
    from fedspn.base.offers import DatasetInfo
    from fedspn.base.results import ModelInfo
    from fedspn.base.study.result import Study, StudyStep
    from fedspn.base.tabulation import Tabulation
    from fedspn.base.validation.result import Validation

__all__ = [
    "AsyncClient",
    "AsyncModel",
    "BudgetError",
    "Client",
    "DatasetInfo",
    "DeadlineError",
    "Evaluation",
    "FedSpnError",
    "FedSpnWarning",
    "InputError",
    "Job",
    "JobError",
    "Model",
    "ModelInfo",
    "ModelTimes",
    "NotFoundError",
    "OverloadedError",
    "RefusedError",
    "Regression",
    "Stage",
    "Study",
    "StudyStep",
    "Tabulation",
    "Traffic",
    "UnavailableError",
    "Validation",
    "load",
]

# Loaded on first use, so that `fedspn --help` does not wait for gRPC and NumPy.
_HOMES = {
    "AsyncClient": "_sdk.coroutines",
    "AsyncModel": "_sdk.coroutines",
    "Client": "_sdk.client",
    "Evaluation": "base.evaluation",
    "Job": "base.job_record",
    "Model": "_sdk.model",
    "ModelInfo": "base.results",
    "ModelTimes": "base.model_times",
    "Regression": "base.effects.result",
    "DatasetInfo": "base.offers",
    "Stage": "base.job_record",
    "Study": "base.study.result",
    "StudyStep": "base.study.result",
    "Tabulation": "base.tabulation",
    "Traffic": "base.job_record",
    "Validation": "base.validation.result",
    "load": "_sdk.offline",
}


def __getattr__(name: str) -> object:
    if name == "sklearn":  # it needs an extra, so `import *` leaves it out
        return import_module("fedspn.sklearn")
    if name not in __all__:
        raise AttributeError(f"module 'fedspn' has no attribute {name!r}")
    return getattr(import_module(f"fedspn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
