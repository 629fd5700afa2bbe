"""Pickles name a class by its module, so the paths that classes had in a release stay importable."""

import sys
from collections.abc import Mapping

__all__ = ["keep_importable"]


def keep_importable(paths: Mapping[str, str]) -> None:
    """Let each former path below ``treenet`` stand for its module, which has been imported."""
    for former, present in paths.items():
        sys.modules[f"treenet.{former}"] = sys.modules[f"treenet.{present}"]
