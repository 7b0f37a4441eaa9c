import sys

import cloudpickle
import pytest

from tests.clusters.s3 import s3, s3_server  # noqa: F401


@pytest.fixture(autouse=True)
def _tasks_travel_by_value(request):
    """Workers cannot import the test modules that define their tasks."""
    module = sys.modules[request.module.__name__]
    cloudpickle.register_pickle_by_value(module)
    yield
    cloudpickle.unregister_pickle_by_value(module)
