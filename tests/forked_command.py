"""Runs `fedspn` in a process that is forked with the libraries loaded, which saves a second.

None of fedspn's own modules is loaded in advance. The tests of the docs, the installs and the
cluster start the real script, as does any test that changes the environment.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_LIBRARIES = """
    cryptography.x509 google.protobuf.descriptor_pool grpc jinja2 numba numba.np.arraymath pandas
    prometheus_client psutil pyarrow.csv pydantic.fields pydantic.main rich.progress rich.table
    scipy.optimize scipy.special scipy.stats typer.main yaml
"""
_VARYING = ("FEDSPN_PROFILE", "PYTEST_", "KMP_")  # scikit-learn sets the last when it is imported


def _settled(environment):
    return {name: value for name, value in environment.items() if not name.startswith(_VARYING)}


_ENVIRONMENT = _settled(os.environ)
_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(_LIBRARIES.split())


def can_fork(env=None, cwd=None, **others):
    """Libraries read the environment as they load, so it must not have changed."""
    return not others and _settled(os.environ) == _ENVIRONMENT == _settled(env or os.environ)


def _main(command, environment, folder, outputs):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    sys.argv = command
    from services.cli.entry import main

    main()


def run_forked(command, timeout, env=None, cwd=None):
    """As `subprocess.run`, with text captured and no input."""
    with tempfile.TemporaryDirectory() as scratch:
        outputs = [Path(scratch, name) for name in ("stdout", "stderr")]
        for path in outputs:
            path.touch()
        arguments = command, dict(env or os.environ), cwd or Path.cwd(), outputs
        (process := _forks.Process(target=_main, args=arguments)).start()
        try:
            process.join(timeout)
            if (code := process.exitcode) is None:
                raise subprocess.TimeoutExpired(command, timeout)
        finally:
            process.kill()
            process.join()
        return subprocess.CompletedProcess(command, code, *(p.read_text() for p in outputs))
