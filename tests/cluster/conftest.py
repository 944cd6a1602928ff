import shutil
import tempfile
from pathlib import Path

import pytest

from benchmarks.needs import ROOT, parts_of
from tests.cluster import images
from tests.cluster.cluster import Cluster
from tests.deploy import image

LOGS = ROOT / "results/cluster"


@pytest.fixture(scope="session")
def cluster():
    """Its programs' and its pods' logs are kept in results/cluster."""
    (needs,) = parts_of("test-cluster").values()
    if missing := [need.name for need in needs if not need.met]:
        pytest.skip(f"this machine cannot run a cluster, as it lacks {', '.join(missing)}")
    with tempfile.TemporaryDirectory() as name:  # pytest's own folders are closed to pods' users
        (folder := Path(name)).chmod(0o755)
        archive = images.write_archive(image.archive(folder / "build"), folder)
        running = Cluster(folder / "cluster")
        try:
            running.start(archive)
            yield running
        finally:
            running.stop()
            shutil.rmtree(LOGS, ignore_errors=True)
            for logs in ("logs", "log/pods"):
                if (running.folder / logs).exists():
                    shutil.copytree(running.folder / logs, LOGS, dirs_exist_ok=True)
