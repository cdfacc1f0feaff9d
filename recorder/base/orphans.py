"""Keeps a child process from outliving its parent, even one that was killed."""

import os
import signal
import threading
import time


def die_with_parent(parent: int) -> None:
    """Also leaves Ctrl-C to the parent, which decides when its children stop."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
