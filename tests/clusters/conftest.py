import socket
import sys

import cloudpickle
import pytest

from tests.clusters.helpers import LOOPBACK
from tests.clusters.s3 import s3, s3_server  # noqa: F401


@pytest.fixture(scope="session")
def refusing_port():
    """Bound but not listening, so that no other test's server can take it and answer."""
    with socket.socket() as held:
        held.bind((LOOPBACK, 0))
        yield held.getsockname()[1]


@pytest.fixture(autouse=True)
def _tasks_travel_by_value(request):
    """Workers cannot import the test modules that define their tasks."""
    module = sys.modules[request.module.__name__]
    cloudpickle.register_pickle_by_value(module)
    yield
    cloudpickle.unregister_pickle_by_value(module)
