import os
import shutil

import pytest

from tests.deploy import image
from tests.deploy.image import run

ABLE = os.geteuid() == 0 and all(map(shutil.which, ("buildah", "debootstrap")))
pytestmark = [
    pytest.mark.skipif(
        not ABLE and "CI" not in os.environ, reason="needs root, buildah and debootstrap"
    ),
    pytest.mark.timeout(900),
]


def test_the_image_builds_with_a_driver_and_runs_the_demo(tmp_path, request):
    request.addfinalizer(lambda: shutil.rmtree(tmp_path, ignore_errors=True))
    buildah = image.build(tmp_path)
    container = run(*buildah, "from", "--pull-never", image.NAME)
    inside = [*buildah, "run", "--isolation", "chroot", container, "--"]
    assert run(*inside, "python", "-c", "import os, pymssql; print(os.getuid())") == "10001"
    assert "P(heart_disease)" in run(*inside, "fedspn", "demo")
