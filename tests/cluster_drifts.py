"""Drifts that worker processes can import."""

import os
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Logged:
    """The drift -x, which notes the processes that it runs in. If ``fatal``, it ends the first of them."""

    folder: Path
    fatal: bool = False

    def __call__(self, x, t):
        (self.folder / f"{os.getpid()}.pid").touch()
        if self.fatal:
            try:
                (self.folder / "died").touch(exist_ok=False)
            except FileExistsError:
                return -x
            os._exit(1)
        return -x
