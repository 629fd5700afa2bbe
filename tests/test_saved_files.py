"""Files of format version 1 load to the values that they had when they were written."""

import json
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
from saved_files import FILES, path_of

import treenet as tn
from treenet import registry
from treenet.errors import FormatError


def members_and_header(name):
    with np.load(path_of(name)) as file:
        return dict(file), json.loads(str(file["header"]))


@pytest.mark.parametrize("name", FILES)
def test_a_committed_file_loads_and_saves_to_its_values(name, tmp_path):
    expected, read = json.loads(path_of(name).with_suffix(".json").read_text()), FILES[name][1]
    loaded = tn.load(path_of(name))
    tn.save(loaded, tmp_path / "again.npz")
    assert members_and_header(name)[1]["version"] == 1
    for values in (read(loaded), read(tn.load(tmp_path / "again.npz"))):
        assert values.keys() == expected.keys()
        for key, value in expected.items():
            if isinstance(value, str):
                assert values[key] == value
            else:
                np.testing.assert_allclose(values[key], value, rtol=1e-5 if key == "logpdf" else 1e-9, atol=1e-12)


def test_every_savable_type_is_in_a_committed_file():
    ours = {name for name, cls in registry._types.items() if cls.__module__.startswith("treenet.")}
    stored = {entry["type"] for name in FILES for entry in members_and_header(name)[1]["objects"]}
    assert ours - stored == {"CompletedBasis"}  # it holds a user's basis, so only that user's code can load it


def test_the_files_load_in_a_process_that_imported_only_the_core():
    code = "import sys, treenet; print(*(type(treenet.load(path)).__name__ for path in sys.argv[1:]))"
    paths = [path_of(name) for name in ("density", "evolution", "operator")]
    result = subprocess.run([sys.executable, "-c", code, *paths], capture_output=True, text=True)
    assert result.stdout.split() == ["Density", "Evolution", "MarkovOperator"], result.stderr


def integers(value):
    """``(container, key)`` for each integer in a JSON value."""
    for key in value if isinstance(value, dict) else range(len(value)):
        if isinstance(value[key], dict | list):
            yield from integers(value[key])
        elif type(value[key]) is int:
            yield value, key


@pytest.mark.parametrize("name", ["tensor", "function", "combination", "expansion", "operator", "table_density"])
def test_no_number_in_a_header_can_make_loading_allocate_much(name, tmp_path):
    members, header = members_and_header(name)
    tn.load(path_of(name))  # the true file is accepted, and its plugin is imported before memory is traced
    refusals = 0
    tracemalloc.start()
    try:
        for container, key in list(integers(header)):
            true, container[key] = container[key], 10**8
            np.savez(tmp_path / "false.npz", **members | {"header": json.dumps(header)})
            container[key] = true
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    tn.load(tmp_path / "false.npz")
            except FormatError:
                refusals += 1
            assert tracemalloc.get_traced_memory()[1] < 2e7, (key, container)
    finally:
        tracemalloc.stop()
    assert refusals > 10
