"""The old name of `Wakeup`."""

from recorder.capture.wakeup import Wakeup


class Bell(Wakeup):
    ring = Wakeup.notify
