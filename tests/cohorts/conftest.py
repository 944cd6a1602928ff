import pandas as pd
import pytest

from tests.cohorts.synthetic import patients, write_schema, write_sites
from tests.federation import Federation


@pytest.fixture(scope="session")
def tables():
    """Site c has nobody over 64, and d has three patients. One patient of a has an odd `bp`."""
    sites = {"a": patients(400, 1), "b": patients(300, 2), "c": patients(100, 3, oldest=64)}
    sites["a"].loc[0, "bp"] = 153
    return sites | {"d": patients(3, 4).assign(age=[66, 71, 50])}


@pytest.fixture(scope="session")
def pooled(tables):
    return pd.concat(tables.values(), ignore_index=True)


@pytest.fixture(scope="session")
def hospitals(tmp_path_factory, tables):
    """Site a lets only three cohorts through without a person, and site b withholds `subtype`."""
    path = tmp_path_factory.mktemp("cohorts")
    federation = Federation(path, write_sites(path, tables), write_schema(path), holders=3)
    with federation.settings("a") as config:
        allowed = ["age >= 65", "age > 200", ["sex = Female", "admitted >= 2021-01-01"]]
        config["policy"] |= {"cohorts": allowed, "min_rows": 50}
    with federation.settings("b") as config:
        config["datasets"]["default"]["columns"] = ["age", "bp", "sex", "dead", "admitted"]
    with federation:
        yield federation
