"""Work that tests send to other processes, which must be able to import it."""

import time
import uuid
import warnings

import numpy as np

from treenet.errors import warn
from treenet.runtime import raise_if_cancelled


def doubled_with_warnings(item):
    warn(f"item {item}")
    warnings.warn("from another package", RuntimeWarning, stacklevel=1)
    return 2 * item


def rows(start, stop):
    warn(f"rows from {start}")
    return np.arange(start, stop, dtype=float)[:, None]


def negated(tally, block):
    (tally / uuid.uuid4().hex).touch()
    return block._replace(rows=-block.rows)


def ones(tally, count, _):
    (tally / uuid.uuid4().hex).touch()
    return np.ones((count, 1))


def wait_to_be_cancelled(folder):
    (folder / "began").touch()
    for _ in range(2000):
        raise_if_cancelled()
        time.sleep(0.01)
    (folder / "finished").touch()
