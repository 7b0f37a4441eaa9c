import pytest

from rsdask.embedding.model import Encoder
from tests.cli.conftest import cli  # noqa: F401


@pytest.fixture
def embedded(monkeypatch):
    """The texts that the real model was given, in this process."""
    given, embed = [], Encoder.embed
    monkeypatch.setattr(Encoder, "embed", lambda self, texts: given.extend(texts) or embed(self, texts))
    return given
