"""Ports and processes of local federations."""

import socket

import pytest

from fedspn import Client, UnavailableError
from services.local import processes, setup
from tests.federation import eventually, small_sites


def test_a_chosen_port_is_not_chosen_again_but_a_server_can_bind_it(monkeypatch):
    (first,) = setup.free_ports(1)
    candidates = iter([first, *range(first - 200, first)])
    monkeypatch.setattr(setup.secrets, "choice", lambda _: next(candidates))
    assert setup.free_ports(1) != [first]
    with socket.create_server(("127.0.0.1", first)) as server:
        assert server.getsockname()[1] == first


@pytest.mark.slow
def test_a_temporary_federation_says_which_service_ended(tmp_path):
    recipe = setup.make_recipe(small_sites(tmp_path), None, None, 0, "refuse")
    with (
        pytest.raises(UnavailableError, match="b ended with code -9"),
        processes.temporary_federation(recipe, setup.check_sites(recipe)[0]) as folder,
        Client.from_profile(folder.profile) as client,
    ):
        (party := processes.find(folder, "b")).kill()
        eventually(lambda: not processes._alive(party))
        client.train("m", components=3)
