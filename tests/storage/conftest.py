import pytest
from storage_cases import build


@pytest.fixture
def index():
    return build("IVF8,TQ4s")


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "a.index")
