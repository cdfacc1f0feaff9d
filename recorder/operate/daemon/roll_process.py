"""The daemon's child process, which does at low priority all that needs pyarrow."""

import os
import queue
import signal
import sys
import threading

import msgspec

from recorder.base.imports import start_lean
from recorder.base.logs import start_logging
from recorder.base.orphans import die_with_parent
from recorder.operate.daemon.messages import Orders, Rolled, Uploaded
from recorder.operate.daemon.roll_passes import RollPasses


def _report(message: Rolled | Uploaded) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(message) + b"\n")  # whole, as the buffer has a lock
    sys.stdout.buffer.flush()


def main() -> None:
    die_with_parent(int(sys.argv[1]))
    for number in (signal.SIGTERM, signal.SIGHUP):  # sent to the whole group, they are meant for the daemon
        signal.signal(number, signal.SIG_IGN)
    os.nice(10)
    start_lean()
    start_logging(int(sys.argv[2]))
    inbox: queue.SimpleQueue[Orders] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin.buffer:
            inbox.put(msgspec.json.decode(line, type=Orders))
        os._exit(1)  # the daemon is gone; every step of a roll is safe to abandon

    threading.Thread(target=listen, daemon=True).start()
    # Without waiting for threads that are blocked on a pipe or the network.
    os._exit(RollPasses(inbox, _report).run())


if __name__ == "__main__":
    main()
