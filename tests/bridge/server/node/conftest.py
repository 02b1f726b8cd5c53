import pytest

from tests.bridge.server.node.hosts import Host


@pytest.fixture
def host(tmp_path):
    host = Host(tmp_path)
    yield host
    host.entity.shutdown()
