import pytest

from tests.harness.site import open_site


@pytest.fixture(scope="module")
def site(history):
    with open_site(history.data) as client:
        yield client
