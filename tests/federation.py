"""Real processes for tests, and the means to look behind them that no RPC or command has."""

import json
import os
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml

from benchmarks import datasets
from benchmarks.needs import data_folder
from fedspn import Client
from fedspn.base.files import load, write
from fedspn.base.trust.identity import Identity
from fedspn.base.trust.roster import Roster
from fedspn.base.wire.manifests import circuit_of, points_of
from services.local import processes, setup
from services.local.membership import MemberFolder, assemble_roster, document_text
from services.party.state.share_store import parameters_of, read_shares
from smpc.algebra import field, shamir
from smpc.limits import FRACTION_BITS
from spn.model.circuit import Parameters
from spn.model.evaluation import log_density
from tests.forked_command import can_fork, run_forked

ROOT = Path(__file__).parents[1]
FEDSPN = str(Path(sys.executable).with_name("fedspn"))


def real_data(relative):
    path = data_folder() / relative
    if not path.exists():
        pytest.skip(f"the public data is not at {path}; set FEDSPN_DATA")
    return path


def cli(*arguments, expect=0, **options):
    command = [FEDSPN, *map(str, arguments)]
    if can_fork(**options):
        result = run_forked(command, timeout=240, **options)
    else:
        result = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
    assert result.returncode == expect, result.stderr
    assert "Traceback" not in result.stderr
    return result


def cli_json(*arguments, **options):
    return json.loads(cli(*arguments, "--json", **options).stdout)


def eventually(condition, seconds=60):
    """For state that another process reaches by itself and does not announce."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


def once_at(stage, action, parts_done=0):
    """A job's `progress` that acts once, when that stage is under way."""
    done = []

    def watch(job):
        reached = (
            s.name == stage and s.state != "pending" and s.parts_done >= parts_done
            for s in job.stages
        )
        if not done and any(reached):
            done.append(action(job))

    return watch


def binary_rows(count, columns, seed):
    """Synthetic rows from a mixture that is the same for every seed."""
    centres = np.random.default_rng(columns).beta(0.6, 0.6, (4, columns))
    rng = np.random.default_rng(seed)
    return (rng.random((count, columns)) < centres[rng.integers(4, size=count)]).astype(np.int16)


def write_sites(folder, tables):
    return [datasets.write_table(folder / f"{chr(97 + i)}.csv", t) for i, t in enumerate(tables)]


def small_sites(folder, count=3, columns=8):
    return write_sites(folder, [binary_rows(300 + 40 * i, columns, i) for i in range(count)])


@contextmanager
def editing(path):
    document = yaml.safe_load(path.read_text())
    yield document
    path.write_text(yaml.safe_dump(document))


class Federation:
    """Laid out but not started, so that a test can change its settings first."""

    def __init__(self, path, files, schema=None, threshold=None, latency_ms=0, **more):
        self.folder = setup.Folder(path / "fed")
        recipe = setup.make_recipe(files, schema, threshold, latency_ms, "refuse", **more)
        setup.lay_out(self.folder, recipe, setup.check_sites(recipe)[0])
        self.services = {service.name: service for service in self.folder.layout().services}
        self.parties = [name for name, s in self.services.items() if s.role == "party"]
        self.shared = self.folder.path / setup.CONFIG_FOLDER
        self.environment = os.environ | {"FEDSPN_PROFILE": str(self.folder.profile)}
        self.children = []

    def __enter__(self):
        self.start(*self.services)
        self.client = Client.from_profile(self.folder.profile)
        return self

    def __exit__(self, *_):
        self.client.close()
        self.kill(*self.services)
        for child in self.children:
            child.communicate()

    @property
    def roster(self):
        return load(Roster, self.shared / "roster.yaml")

    def settings(self, name):
        return editing(self.folder.config(name))

    def configure_all(self, **settings):
        for name in self.services:
            with self.settings(name) as config:
                config.update(settings)

    def start(self, *names):
        self.children += processes.start(self.folder, [self.services[n] for n in names], tied=True)

    def process(self, name):
        return processes.find(self.folder, name)

    def kill(self, *names):
        found = [process for name in names if (process := self.process(name))]
        for process in found:
            process.kill()
        psutil.wait_procs(found, timeout=30)

    def restart(self, *names):
        self.kill(*names)
        self.start(*names)

    def cli(self, *arguments, **options):
        return cli(*arguments, env=self.environment, **options)

    def json(self, *arguments):
        return cli_json(*arguments, env=self.environment)

    def member(self, name):
        return MemberFolder.open(self.folder.member(name))

    def new_profile(self, sponsor, name, role="client", **more):
        home = self.folder.path.parent / f"{sponsor}-{name}"
        self.member(sponsor).issue_into(home, Identity(sponsor, role, name), 30)
        profile = {"roster": str(self.shared / "roster.yaml"), "identity": ".", **more}
        (home / "profile.yaml").write_text(yaml.safe_dump(profile))
        return home / "profile.yaml"

    def site(self, name, *arguments, **options):
        return cli("site", *arguments, "--config", self.folder.config(name), **options)

    def site_json(self, name, *arguments):
        return json.loads(self.site(name, *arguments, "--json").stdout)

    def enrol(self, name, role=None, like=None, address=None, **card):
        """A new member on the roster, perhaps with a service that is set up like another."""
        listen, metrics = (f"127.0.0.1:{port}" for port in setup.free_ports(2))
        addresses = {role: address or listen} if role else {}
        folder = MemberFolder.create(
            self.folder.member(name), name, addresses, operators=False, days=1, **card
        )
        if role:
            config = yaml.safe_load(self.folder.config(like).read_text())
            config |= {"listen": listen, "metrics_listen": metrics}
            config |= {"state": f"../../../{name}"} if role == "party" else {}
            self.folder.config(name).write_text(yaml.safe_dump(config))
            url = f"http://{metrics}/metrics"
            self.services[name] = setup.LocalService(name=name, role=role, metrics_url=url)
            self.parties += [name] * (role == "party")
        roster = assemble_roster([*self.roster.members, folder.member], self.roster.threshold)
        write(self.shared / "roster.yaml", document_text(roster))

    def metrics(self, name):
        with urllib.request.urlopen(self.services[name].metrics_url) as page:
            lines = page.read().decode().splitlines()
        return {k: float(v) for k, _, v in (x.rpartition(" ") for x in lines if x[0] != "#")}

    def log(self, name):
        lines = (self.folder.path / name / "service.log").read_text().splitlines()
        return [json.loads(line) for line in lines if line.startswith("{")]

    def share_files(self, party, pattern="*"):
        return sorted((self.folder.path / party / "shares").glob(pattern))

    def reference(self, model):
        """Float64 evaluation of the model that the parties' share files hold."""
        return rebuilt(self._stored(model))

    def parameters(self, model):
        return _revealed(self._stored(model))

    def _stored(self, model):
        files = [self.share_files(party, f"{model}.*.shares") for party in self.parties]
        return [read_shares(path) for found in files for path in found]


def _revealed(stored):
    manifest = stored[0].manifest
    points = points_of(manifest.sharing)

    def reveal(part, fraction_bits=FRACTION_BITS):
        shares = {points[s.holder]: getattr(parameters_of(s), part).elements for s in stored}
        return field.to_floats(
            shamir.reconstruct(shares, manifest.sharing.threshold), fraction_bits
        )

    bits = reveal("structure", 0) == 1 if manifest.HasField("frame") else None
    return Parameters(reveal("log_leaves"), reveal("log_weights"), bits)


def rebuilt(stored):
    manifest, parameters = stored[0].manifest, _revealed(stored)
    return lambda codes: log_density(circuit_of(manifest), parameters, np.asarray(codes, np.int16))


def assert_close(got, expected, tolerance=1e-4):
    np.testing.assert_allclose(got, expected, rtol=0, atol=tolerance)
