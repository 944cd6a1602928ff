"""A connection that has died unnoticed does not make a running party pass for unreachable."""

import pytest

from tests.federation import Federation, small_sites
from tests.resilience.proxy import Proxy


@pytest.mark.slow
def test_a_look_up_on_a_dead_connection_is_sent_again(tmp_path, request):
    federation = Federation(tmp_path, small_sites(tmp_path, 3))
    proxy = Proxy.in_front_of(federation, "a")
    request.addfinalizer(proxy.close)
    with federation:
        federation.client.train("m", components=3, iterations=1)
        federation.client.model_info("m")  # so that no connection is being made
        proxy.cut_unnoticed()
        assert federation.client.model_info("m").shares == dict.fromkeys("abc", "ok")
