import pytest

from tests.federation import Federation, small_sites


@pytest.fixture(scope="session")
def consortium(tmp_path_factory):
    """Site a approves by hand, and caps its epsilon. Each site's table is `<name>.csv`."""
    path = tmp_path_factory.mktemp("study")
    federation = Federation(path, small_sites(path, columns=4))
    with federation.settings("a") as config:
        config["policy"] |= {"approval": "manual", "privacy": {"total_epsilon": 5}}
    with federation:
        yield federation
