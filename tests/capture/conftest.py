import pytest
import trio.testing


@pytest.fixture
def fast_clock():
    """Skips every wait. The threshold leaves real sockets and threads a moment to deliver."""
    return trio.testing.MockClock(autojump_threshold=0.003)
