"""One process to a state folder."""

import os

import pytest

from services.common.state_lock import LOCK_FILE, StateInUseError, owning


def test_a_second_owner_is_refused_and_told_the_first(tmp_path):
    with owning(tmp_path / "state"):
        named = pytest.raises(StateInUseError, match=f"in use by process {os.getpid()} on ")
        with named, owning(tmp_path / "state"):
            pass
    with owning(tmp_path / "state"):
        assert (tmp_path / "state").stat().st_mode & 0o777 == 0o700


def test_deleting_the_lock_file_does_not_free_the_folder(tmp_path):
    with owning(tmp_path):
        (tmp_path / LOCK_FILE).unlink()
        with pytest.raises(StateInUseError, match="another process"), owning(tmp_path):
            pass
