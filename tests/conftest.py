"""Make the processes that tests start import the same copy of treenet as the tests do."""

import os
from pathlib import Path

import treenet

_paths = [str(Path(treenet.__file__).parents[1]), str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _paths))
