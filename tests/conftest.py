import os

import pytest

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
pytest.register_assert_rewrite("tests.federation")


def pytest_addoption(parser):
    parser.addoption("--faults", type=int, default=9, help="faults in the chaos test")
    parser.addoption("--flips", type=int, default=20, help="flipped bits, over all kinds of work")
    parser.addoption("--every-restore", action="store_true", help="each role at each point")
    parser.addoption("--fault-seed", type=int, default=0)


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """Three sites with eight binary columns, and a model called `m`. Tests leave it running."""
    from tests.federation import Federation, small_sites

    path = tmp_path_factory.mktemp("small")
    with Federation(path, small_sites(path)) as federation:
        federation.client.train("m", components=12)
        yield federation


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    from tests.released import released_environment

    return released_environment(tmp_path_factory.mktemp("released"))
