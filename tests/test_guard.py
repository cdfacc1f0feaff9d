import subprocess
import sys

import pytest


# The guard is an audit hook, so its events can be raised without any socket being made.
@pytest.mark.parametrize(
    "event", ["'socket.connect', None, ('192.0.2.1', 443)", "'socket.getaddrinfo', 'venue.invalid', 443"]
)
def test_leaving_loopback_fails_and_is_logged_in_child_processes_too(event, guard_log):
    done = subprocess.run(
        [sys.executable, "-c", f"import sys; sys.audit({event})"], capture_output=True, text=True
    )
    logged = guard_log.read_text()
    guard_log.unlink()
    assert "tests may only use loopback" in done.stderr
    assert logged.startswith("socket.")


def test_the_guard_holds_in_this_process(guard_log):
    sys.audit("socket.connect", None, ("127.0.0.1", 1))
    with pytest.raises(RuntimeError, match="only use loopback"):
        sys.audit("socket.connect", None, ("192.0.2.1", 443))
    guard_log.unlink()
