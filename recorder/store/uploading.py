from collections.abc import Callable

from recorder.base.folder import LocalFolder


class Uploader:
    def __init__(self, folder: LocalFolder, url: str, report: Callable[[int, str], None]) -> None:
        self.url = url
        raise NotImplementedError

    def wake(self) -> None: ...

    def stop(self, patience: float) -> None: ...

    def is_safe(self, path: str) -> bool:
        return False
