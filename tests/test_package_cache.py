"""The cache of compiled packages, with small archives in their place."""

import os
import subprocess
import sys
import zipfile

import pytest
import torch

from unfolded_bdd.runtime.package_cache import _folder, cached_package

# Each process waits in the middle of its build until the other is there too.
FILLER = """
import os, pathlib, sys, time, zipfile
from unfolded_bdd.runtime.package_cache import cached_package

meeting, name = pathlib.Path(sys.argv[1]), sys.argv[2]

def build(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("first", name * 50_000)
        (meeting / name).touch()
        while len(os.listdir(meeting)) < 2:
            time.sleep(0.01)
        archive.writestr("second", name * 50_000)

with zipfile.ZipFile(cached_package(b"one key", build)) as archive:
    assert archive.read("first") == archive.read("second")
"""


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "unfolded-bdd"


class Builder:
    def __init__(self):
        self.builds = 0

    def __call__(self, path):
        self.builds += 1
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("model.so", bytes(range(256)) * 40)


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: whole[:-1],
        lambda whole: whole[:5000] + bytes(100) + whole[5100:],
    ],
)
def test_a_damaged_package_is_built_again_once(damage):
    build = Builder()
    path = cached_package(b"key", build)
    path.write_bytes(damage(path.read_bytes()))
    assert cached_package(b"key", build) == cached_package(b"key", build) == path
    assert build.builds == 2
    with zipfile.ZipFile(path) as archive:
        assert archive.read("model.so") == bytes(range(256)) * 40


def test_one_other_feature_of_the_cpu_is_another_package(monkeypatch):
    own, features = cached_package(b"key", Builder()), dict(torch.cpu.get_capabilities())
    features["avx_vnni"] = not features.get("avx_vnni")
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: features)
    assert cached_package(b"key", Builder()) != own


def test_two_processes_fill_one_key(folder, tmp_path):
    (meeting := tmp_path / "meeting").mkdir()
    fillers = [subprocess.Popen([sys.executable, "-c", FILLER, meeting, name]) for name in "ab"]
    try:
        assert [filler.wait(timeout=120) for filler in fillers] == [0, 0]
    finally:
        for filler in fillers:
            filler.kill()
    (name,) = os.listdir(folder)
    assert zipfile.is_zipfile(folder / name)


def test_the_folder_stays_when_inductor_sets_its_own_variable(monkeypatch):
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", "")  # so that its value is undone afterwards
    monkeypatch.delenv("TORCHINDUCTOR_CACHE_DIR")
    before = _folder()
    assert cache_dir() == os.environ["TORCHINDUCTOR_CACHE_DIR"]
    assert _folder() == before
