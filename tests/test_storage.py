"""Saving and loading: types survive, a failed save harms nothing, and every bad file is refused by name."""

import datetime
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import treenet as tn
from treenet import markov
from treenet.errors import FormatError
from treenet.registry import register


@register("tests.Box")
class Box:
    def __init__(self, content):
        self.content = content

    def to_state(self):
        return {"content": self.content}

    @classmethod
    def from_state(cls, state):
        return cls(state["content"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.npz"


@pytest.fixture
def saved(path):
    tn.save(Box(np.arange(500.0)), path)
    return path


def reloaded(obj, path):
    tn.save(obj, path)
    return tn.load(path)


def edit_header(path, change):
    with np.load(path) as file:
        members = dict(file)
    header = json.loads(str(members["header"]))
    change(header)
    np.savez(path, **{**members, "header": json.dumps(header)})


def refused(path, cause, **options):
    with pytest.raises(FormatError, match=cause) as error:
        tn.load(path, **options)
    assert path.name in str(error.value)


def python(code, **environment):
    result = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


VALUES = [
    *(None, True, 1, -(10**30), 1.0, 0.1, -0.0, float("inf"), float("nan"), 1 - 2j, "1", "φ\x00", b"\x00\xff"),
    *((), [], {}, (1, ("a", 2.0), [None]), {1: "a", (2, 3): [4], "tuple": 5}, frozenset({1}), {("a", 1)}),
    *(np.int64(3), np.uint8(3), np.float32(0.1), np.float64("inf"), np.bool_(True), np.complex64(1j), np.str_("x")),
]


@pytest.mark.parametrize("value", VALUES, ids=ascii)
def test_values_keep_their_types(value, path):
    content = reloaded(Box(value), path).content
    assert type(content) is type(value)
    assert repr(content) == repr(value)


@pytest.mark.parametrize("dtype", ["?", "i1", "u4", "i8", "f2", "f4", "f8", ">f8", "c8", "c16"])
def test_arrays_keep_values_shape_and_dtype(dtype, path):
    whole = np.arange(24).reshape(2, 3, 4).astype(dtype)
    arrays = [whole, whole.T, whole[:, ::2], whole[:0], whole[0, 0, 1, ...]]
    for before, after in zip(arrays, reloaded(Box(arrays), path).content, strict=True):
        assert (after.shape, after.dtype.name) == (before.shape, before.dtype.name)
        assert np.array_equal(after, before)


def test_a_shared_object_is_stored_once(path):
    inner = Box(np.zeros(1000))
    content = reloaded(Box([inner] * 50), path).content
    assert content[0] is content[49]
    assert path.stat().st_size < 20_000


def test_tree_labels_keep_their_types(path):
    labels = ["1", 1, 2.5, ("x", 0), frozenset({"a", "b"}), b"raw"]
    tree = tn.Tree.balanced(labels)
    loaded = reloaded(tree, path)
    assert loaded == tree
    assert [(type(v), v) for v in loaded.variables] == [(type(v), v) for v in labels]


def test_a_long_chain_takes_few_members(path):
    tensor = tn.TreeTensor.random(tn.Tree.chain(5000), 2, 2, seed=0)
    loaded = reloaded(tensor, path)
    assert loaded.log_scale == tensor.log_scale
    assert all(np.array_equal(a, b) for a, b in zip(loaded.cores, tensor.cores, strict=True))
    with np.load(path) as file:
        assert len(file.files) < 5


def test_numpy_reads_the_file_without_pickle(saved):
    with np.load(saved, allow_pickle=False) as file:
        header = json.loads(str(file["header"]))
        assert np.array_equal(file["float64"], np.arange(500))
    content = {"array": {"dtype": "float64", "offset": 0, "shape": [500]}}
    objects = [{"type": "tests.Box", "state": {"content": content}}]
    assert header == {"format": "treenet", "version": 1, "objects": objects}


def test_a_recompressed_file_loads(saved):
    with np.load(saved) as file:
        members = dict(file)
    np.savez_compressed(saved, **members)
    assert np.array_equal(tn.load(saved).content, np.arange(500))


def test_the_path_is_used_as_given_and_keeps_its_mode_and_links(tmp_path):
    target, link = tmp_path / "model", tmp_path / "latest"
    tn.save(Box(1), str(target))
    target.chmod(0o600)
    link.symlink_to(target)
    tn.save(Box(2), link)
    assert sorted(tmp_path.iterdir()) == [link, target]
    assert link.is_symlink() and tn.load(target).content == 2
    assert target.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("failure", [OSError("disk full"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        tn.save(Box("new"), saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("content", [np.sin, datetime.date(2020, 1, 1), np.array(["a"]), np.array([None])])
def test_unsavable_content_is_named(content, path):
    with pytest.raises(TypeError, match=r"'content' of a tests\.Box"):
        tn.save(Box(content), path)
    assert not path.exists()


def test_bad_arguments(tmp_path, path):
    with pytest.raises(TypeError, match=r"a str: call save\(obj, path\)"):
        tn.save(str(path), Box(1))
    with pytest.raises(TypeError, match="path must be"):
        tn.load(3)
    with pytest.raises(FileNotFoundError, match="no directory"):
        tn.save(Box(1), tmp_path / "missing" / "model.npz")
    with pytest.raises(IsADirectoryError):
        tn.save(Box(1), tmp_path)
    with pytest.raises(FileNotFoundError):
        tn.load(path)


def test_truncated_files_are_refused(saved):
    whole = saved.read_bytes()
    for length in [0, 1, 3, *range(30, len(whole), 397), len(whole) - 1]:
        saved.write_bytes(whole[:length])
        refused(saved, "truncated" if length else "empty")


def test_a_changed_byte_never_changes_the_result(saved):
    whole, refusals = saved.read_bytes(), 0
    for position in range(0, len(whole), 13):
        changed = saved.with_name(f"{position}.npz")
        changed.write_bytes(whole[:position] + bytes([whole[position] ^ 0x10]) + whole[position + 1 :])
        try:
            assert np.array_equal(tn.load(changed).content, np.arange(500))
        except FormatError:
            refusals += 1
    assert refusals > 300


def test_foreign_files_are_refused(path):
    for content in (b"x,y\n1,2\n", pickle.dumps([1, 2])):
        path.write_bytes(content)
        refused(path, "not a treenet file")
    for members in ({"a": np.ones(3)}, {"header": "hello"}, {"header": '{"format": "other"}'}, {"header": "[]"}):
        np.savez(path, **members)
        refused(path, "not a treenet file")
    np.savez(path, header=np.array([{"format": "treenet"}]))
    refused(path, "pickled")


@pytest.mark.parametrize(("version", "cause"), [(2, "version 2, newer.*upgrade"), ("1", "version"), (0, "version")])
def test_other_versions_are_refused(saved, version, cause):
    edit_header(saved, lambda header: header.update(version=version))
    refused(saved, cause)


def array(shape, offset=0, dtype="float64"):
    return {"array": {"dtype": dtype, "offset": offset, "shape": shape}}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (array([10**9, 10**12]), "past the size"),
        (array([500], offset=1), "past the size"),
        ([array([500]), array([500])], "past the size"),
        (array([-1]), "shape"),
        (array([1], dtype="object"), "no such member"),
        ({"object": 0}, "malformed"),
        ({"eval": "1 + 1"}, "unknown"),
        ({"tuple": 3}, "damaged"),
    ],
)
def test_false_headers_are_refused(saved, content, cause):
    edit_header(saved, lambda header: header["objects"][0]["state"].update(content=content))
    refused(saved, cause)


def test_a_type_name_imports_nothing(saved):
    edit_header(saved, lambda header: header["objects"][0].update(type="this.s"))
    refused(saved, "unknown type 'this.s'")
    assert "this" not in sys.modules


def test_an_invalid_state_is_refused(path):
    tn.save(markov.GinzburgLandau((4,), 0.1, 1.0), path)
    edit_header(path, lambda header: header["objects"][0]["state"].update(shape=[10**6, 10**6]))
    refused(path, "invalid markov.GinzburgLandau.*sites")


@pytest.mark.parametrize(("length", "cause"), [(10**12, "past the limit"), (10**8, "but has 0")])
def test_a_member_that_claims_too_much_is_refused(path, length, cause):
    tn.save(Box(1), path)
    member = io.BytesIO()
    np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (length,)})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("float64.npy", member.getvalue())
    refused(path, cause)


def test_the_size_limit_can_be_set(saved):
    refused(saved, "4,000 bytes, past the limit of 3,999.*max_bytes", max_bytes=3999)
    assert len(tn.load(saved, max_bytes=4000).content) == 500


def test_files_do_not_depend_on_the_hash_seed(tmp_path):
    for seed in "12":
        code = f"import treenet as tn; tn.save(tn.Tree.chain([frozenset('abcdef'), 1]), {str(tmp_path / seed)!r})"
        python(code, PYTHONHASHSEED=seed)
    assert (tmp_path / "1").read_bytes() == (tmp_path / "2").read_bytes()


def test_markov_types_load_in_a_fresh_process(path):
    sde = markov.GinzburgLandau((3, 4), 0.1, 2.0, periodic=True)
    tn.save(sde, path)
    assert python(f"import treenet as tn; print(tn.load({str(path)!r}))") == repr(sde)


PLUGIN = """
from treenet.registry import register

@register("acme.Dial")
class Dial:
    def __init__(self, setting): self.setting = setting
    def to_state(self): return {"setting": self.setting}
    @classmethod
    def from_state(cls, state): return cls(state["setting"])
"""


def test_a_third_party_type_loads_through_its_entry_point(tmp_path, path):
    (tmp_path / "acme.py").write_text(PLUGIN)
    metadata = tmp_path / "acme-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[treenet.plugins]\nacme = acme\n")
    start = f"import sys, treenet as tn; sys.path.append({str(tmp_path)!r}); "
    python(start + f"import acme; tn.save(acme.Dial(11), {str(path)!r})")
    assert python(start + f"print(tn.load({str(path)!r}).setting)") == "11"
    refused(path, "unknown type 'acme.Dial'; install")


def test_nested_sharing_is_refused_before_anything_is_built(path, monkeypatch):
    box = Box(None)
    for _ in range(60):
        box = Box([box, box])
    tn.save(box, path)
    monkeypatch.setattr(Box, "from_state", None)
    refused(path, "hold each other so often")


def test_plain_sharing_loads_at_any_limit(path):
    tn.save(Box([Box(list(range(3000)))] * 3000), path)
    assert len(tn.load(path, max_bytes=1).content) == 3000


def test_a_header_that_unpacks_to_much_more_than_the_file_is_refused(path):
    text = b'{"format":"treenet","version":1,"objects":[' + b"[]," * 100_000 + b"[]]}"
    np.savez_compressed(path, header=np.frombuffer(text, np.uint8))
    refused(path, "'header' claims.*raise max_bytes", max_bytes=10**6)


def test_a_lack_of_memory_is_not_called_damage(saved, monkeypatch):
    monkeypatch.setattr(Box, "from_state", lambda state: np.empty(2**59))
    with pytest.raises(MemoryError):
        tn.load(saved)


def test_a_read_only_file_is_not_replaced(saved):
    saved.chmod(0o444)
    if os.access(saved, os.W_OK):
        pytest.skip("this user may write to any file")
    with pytest.raises(PermissionError):
        tn.save(Box(1), saved)
    assert len(tn.load(saved).content) == 500
