import pytest

from tests.jobs.home import Home


@pytest.fixture
def home(tmp_path):
    """A job with 200 rows in four groups waiting; row aN is in group N % 4."""
    made = Home(tmp_path / "job [1]")
    made.add("a", [0, 1, 2, 3] * 50)
    return made
