"""One archive with all the images that the cluster needs. They share the layers of today's.

A release's image is a stand-in: that release's code, in front of today's, on today's libraries.
"""

import compileall
import hashlib
import io
import json
import shutil
import tarfile
from copy import deepcopy

from benchmarks.earlier import extract
from tests.cluster.settings import SANDBOX_IMAGE
from tests.released import COMMITS

REPOSITORY = "localhost/fedspn"
_PLACE = "opt/release"


def _release_layer(release, folder):
    assert extract(COMMITS[release], folder)
    compileall.compile_dir(folder, quiet=1)
    (folder / f"fedspn-{release}.0.dist-info").mkdir()
    metadata = f"Metadata-Version: 2.1\nName: fedspn\nVersion: {release}.0\n"
    (folder / f"fedspn-{release}.0.dist-info/METADATA").write_text(metadata)
    with tarfile.open(fileobj=(layer := io.BytesIO()), mode="w") as files:
        files.add(folder, _PLACE)
    return layer.getvalue()


def write_archive(today, folder):
    """`today` is the archive of the image that was built here. Returns the new archive."""
    with tarfile.open(today) as files:
        (base,) = json.load(files.extractfile("manifest.json"))
        base_config = json.load(files.extractfile(base["Config"]))
    path = shutil.copy(today, folder / "images.tar")
    with tarfile.open(path, "a") as files:

        def add(content, name=None):
            entry = tarfile.TarInfo(name or hashlib.sha256(content).hexdigest())
            entry.size = len(content)
            files.addfile(entry, io.BytesIO(content))
            return entry.name

        def derived(tag, changes, layer=None):
            config, layers = deepcopy(base_config), list(base["Layers"])
            config["config"] |= changes
            if layer:
                layers.append(add(layer))
                config["rootfs"]["diff_ids"].append(f"sha256:{layers[-1]}")
                config["history"].append({"created_by": "a release's code"})
            return {"Config": add(json.dumps(config).encode()), "RepoTags": [tag], "Layers": layers}

        images = [base, derived(SANDBOX_IMAGE, {"Entrypoint": ["sleep"], "Cmd": ["infinity"]})]
        variables = {"Env": [*base_config["config"]["Env"], f"PYTHONPATH=/{_PLACE}"]}
        for release in COMMITS:
            layer = _release_layer(release, folder / release)
            images.append(derived(f"{REPOSITORY}:{release}.0", variables, layer))
        add(json.dumps(images).encode(), "manifest.json")  # the later one counts
    return path
