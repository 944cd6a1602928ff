import pytest

from tests.federation import Federation, binary_rows, write_sites


@pytest.fixture(scope="package")
def noisy(tmp_path_factory):
    """Three sites, with a model `dp` that has noise and one called `plain` that has none."""
    path = tmp_path_factory.mktemp("noisy")
    tables = [binary_rows(count, 8, count) for count in (5000, 3000, 4000)]
    with Federation(path, write_sites(path, tables)) as federation:
        federation.tables, federation.file = tables, path / "dp.json"
        flags = ["--epsilon", 2, "--outcome", "x8", "--holdout", 0.25, "--components", 12]
        federation.cli("train", "dp", *flags)
        federation.client.train("plain", components=3, iterations=1)
        federation.cli("models", "export", "dp", "--out", federation.file)
        yield federation
