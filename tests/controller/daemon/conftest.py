import pytest

from tests.support.daemon import Field, Running, town_study
from tests.support.servers import Mosquitto


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def field(broker):
    with Field(broker.url) as field:
        yield field


@pytest.fixture
def study(tmp_path):
    return town_study(tmp_path)


@pytest.fixture
def run(tmp_path, study, broker):
    """Starts `feederflex run` on the town."""

    def run(*arguments, state="state", **environment):
        return Running(study, broker.url, tmp_path / state, *arguments, **environment)

    return run
