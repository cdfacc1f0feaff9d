"""Fails any connection or name look-up that leaves loopback.

The suite puts this folder on PYTHONPATH, so the guard also holds in every Python process that a test
starts. Attempts are logged too, because code that retries for ever would swallow the exception.
"""

import ipaddress
import os
import sys

LOG_VARIABLE = "RECORDER_TEST_GUARD_LOG"


class LeftLoopback(RuntimeError):
    pass


def is_loopback(host):
    if isinstance(host, bytes):
        host = host.decode()
    if host in (None, "localhost"):
        return True
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def audit(event, args):
    if event in ("socket.connect", "socket.sendto") and isinstance(args[1], tuple):
        host = args[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = args[0]
    else:
        return
    if not is_loopback(host):
        if log := os.environ.get(LOG_VARIABLE):
            with open(log, "a") as file:
                print(event, host, file=file)
        raise LeftLoopback(f"tests may only use loopback, not {host!r}")


sys.addaudithook(audit)

# The daemon's roll gives way to all other work. Beside parallel tests it would hardly run at all.
if os.environ.get("RECORDER_TEST_EVEN_PRIORITY"):
    os.nice = lambda increment: 0
