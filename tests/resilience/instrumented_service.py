"""A real party whose test can damage its data, hold it at a chosen point, and see what it opens.

It takes commands on the socket that FEDSPN_TEST_CONTROL names. What it deals and opens with noise
is appended to the file that FEDSPN_TEST_RECORD names, which outlasts a restore of its state.
"""

import asyncio
import ctypes
import hashlib
import json
import os
import signal
import threading
from collections import Counter
from dataclasses import replace
from multiprocessing.connection import Listener
from pathlib import Path

import numpy as np

from fedspn.base.job_record import stage_name
from services.cli.main import main
from services.party import service  # noqa: F401 (imported before the fork)
from services.party.channel import GrpcChannel
from services.party.state import measurements
from services.party.state.share_store import ShareStore
from services.party.work import announcing, noisy
from services.party.work.base import PartyJob
from services.party.work.training import TrainingWork
from smpc.shares import Shared, SharedBits
from spn.dp.mechanism import Mechanism
from spn.outcome import regression
from spn.secure import noise


class Control:
    """Each public method is a command."""

    def __init__(self):
        self.counts, self.target, self.fired = Counter(), None, 0
        self.hold_point, self.held, self.released = None, threading.Event(), threading.Event()
        self.lies = {}

    def flip_at(self, kind, number, seed):
        """Flips one bit in the message, the share or the stored model with that number from now.

        If the number is None, in every one.
        """
        self.counts, self.target, self.fired = Counter(), (kind, number), 0
        self.rng = np.random.default_rng(seed)

    def disarm(self):
        """How many of each kind there have been, and how many were damaged."""
        counts, fired = self.counts, self.fired
        self.flip_at(None, None, 0)
        return counts, fired

    def hold_at(self, point):
        """Lets the party go on, if it is held, and holds it again when it comes to that point."""
        released, self.released = self.released, threading.Event()
        self.hold_point = point
        self.held.clear()
        released.set()

    def is_held(self):
        return self.held.is_set()

    def lie(self, **lies):
        self.lies = lies

    def _is_due(self, kind):
        self.counts[kind] += 1
        is_due = self.target in ((kind, self.counts[kind] - 1), (kind, None))
        self.fired += is_due
        return is_due

    def _reach(self, point):
        released = self.released
        if point == self.hold_point:
            self.held.set()
            released.wait()


control = Control()


def flip_in_place(array):
    """As a faulty memory module does, whether or not the array may be written to."""
    index = [control.rng.integers(length) for length in array.shape]
    offset = int(np.dot(index, array.strides)) + int(control.rng.integers(array.itemsize))
    ctypes.c_uint8.from_address(array.ctypes.data + offset).value ^= 1 << control.rng.integers(8)


def wrap(owner, name):
    def install(replacement):
        original = getattr(owner, name)
        setattr(owner, name, lambda *given, **named: replacement(original, *given, **named))

    return install


@wrap(GrpcChannel, "send")
def _send(original, channel, peer, kind, payload):
    if control._is_due("message"):
        flip_in_place(damaged := np.frombuffer(payload, np.uint8).copy())
        payload = damaged.tobytes()
    original(channel, peer, kind, payload)


def _new_share(original, share, array, **named):
    if array.size and control._is_due("share"):
        flip_in_place(array)
    original(share, array, **named)


wrap(Shared, "__init__")(_new_share)
wrap(SharedBits, "__init__")(_new_share)


@wrap(ShareStore, "load")
def _load(original, store, manifest):
    if (loaded := original(store, manifest)) and control._is_due("model"):
        flip_in_place(loaded.parameters.log_leaves.elements)
    return loaded


def record(**entry):
    with Path(os.environ["FEDSPN_TEST_RECORD"]).open("a") as file:
        file.write(json.dumps(entry) + "\n")


at = {}


@wrap(PartyJob, "run")
async def _run(original, job, stage, attempt, part):
    at.update(job=job._id, part=part, attempt=attempt)
    await asyncio.to_thread(control._reach, f"before {stage_name(stage)} {part}")
    response = await original(job, stage, attempt, part)
    await asyncio.to_thread(control._reach, f"after {stage_name(stage)} {part}")
    return response


@wrap(noisy, "open_noisy")
async def _open_noisy(original, session, total, own_noise):
    where = dict(at)
    record(**where, noise=hashlib.sha256(own_noise.tobytes()).hexdigest())
    opened = await original(session, total, own_noise)
    record(**where, opened=opened.tolist())
    return opened


@wrap(noise, "open_result")
async def _open_result(original, *given):
    await asyncio.to_thread(control._reach, f"noise dealt {at['part']}")
    return await original(*given)


@wrap(measurements, "keep")
def _keep(original, *given):
    control._reach(f"opened {at['part']}")
    original(*given)


@wrap(announcing, "encode")
def _encode(original, step):
    target = getattr(step, "parameters", step)
    for name, factor in control.lies.get(type(step).__name__, {}).items():
        if name == "reverse":
            step.parameters.log_leaves[:] = step.parameters.log_leaves[:, ::-1]
        else:
            object.__setattr__(target, name, getattr(target, name) * factor)
    return original(step)


@wrap(TrainingWork, "_scored_manifest")
def _scored_manifest(original, job, turn):
    manifest = original(job, turn)
    if control.lies.get("queriers"):
        manifest.ClearField("queriers")
    return manifest


@wrap(PartyJob, "_claimed")
async def _claimed(original, *given):
    run = await original(*given)
    return replace(run, declared=run.declared - {control.lies.get("undeclared")})


honest_part = Mechanism.part
Mechanism.part = staticmethod(lambda *given: honest_part(*given) * control.lies.get("part", 1))


@wrap(regression, "parabola")
def _parabola(original, *given):
    parabola = original(*given)
    parabola.slope[:] *= control.lies.get("slope", 1)
    return parabola


def serve(listener):
    while True:
        with listener.accept() as connection:
            command, given, named = connection.recv()
            connection.send(getattr(control, command)(*given, **named))


def run_party(lifeline):
    """In a child, whose `--tied` watches a pipe that closes when the parent ends."""
    os.dup2(lifeline[0], 0)
    os.close(lifeline[1])
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    log = os.open(os.environ["FEDSPN_TEST_LOG"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    for stream in (1, 2):
        os.dup2(log, stream)
    Path(address := os.environ["FEDSPN_TEST_CONTROL"]).unlink(missing_ok=True)
    threading.Thread(target=serve, args=[Listener(address, "AF_UNIX")], daemon=True).start()
    main()


# Each line on stdin starts the party anew. Forking saves the seconds that the imports take.
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
lifeline = os.pipe()
while os.read(0, 1):
    if pid := os.fork():
        print(pid, flush=True)
    else:
        run_party(lifeline)
        break
