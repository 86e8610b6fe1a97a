"""Every command that the help texts, the README and the docs show, at a small size."""

import re
import shlex
import shutil
import sys

import numpy as np
import pytest
import scipy.io
from logs import intel
from support import ROOT, execute, multipath, noisy, normal

from unfolded_bdd.io.checkpoints import shipped_checkpoint

COMMAND = re.compile(
    r"^[ $]*(?:python scripts/(\w+)\.py|unfolded-bdd-(\w+))(?: +([^#\n]*))?(?:#.*)?$", re.M
)
ELSEWHERE = re.compile("export|hydra/launcher|trainer=ddp")  # these are slow, and have own tests
TUTORIALS = "walkthrough.md", "site.md"  # their commands need each other, so they have own tests
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if page.name not in TUTORIALS]
SOURCES = [ROOT / "README.md", *PAGES, *sorted(ROOT.glob("conf/*.yaml"))]
EXAMPLES = sorted(
    {
        (match[1] or match[2], *shlex.split(match[3] or ""))
        for source in SOURCES
        for match in COMMAND.finditer(source.read_text().replace("\\\n", ""))
        if not ELSEWHERE.search(match[0])
    }
)
SIZES = ["data.blocks=3", "data.rx=1", "data.tx=8"]
SMALLER = {
    "track": [],
    "evaluate": [*SIZES, "trials=1"],
    "train": [
        *SIZES,
        "data.train={blocks:3}",
        "trials={train:4,validation:1,test:1}",
        "batch_size=2",
        "trainer.max_epochs=1",
        "benchmark=kf_ml",
    ],
}


def documented(page, language):
    """The file that a page shows under a comment with its name."""
    text = (ROOT / "docs" / page).read_text()
    return re.search(rf"```{language}\n(# my_.*?)```", text, re.S)[1]


@pytest.fixture
def files(tmp_path):
    """What the examples take for granted."""
    rng, band = np.random.default_rng(0), np.arange(6)
    wide = multipath(rng, band, (2, 8, 4), (2,), blocks=4)
    H, P = multipath(rng, [0], (3,), (8,), blocks=12, trials=5)[:, :, 0], normal(rng, 8, 4)
    pilots, quadriga = (
        {"Y": noisy(rng, H @ P, 10)[0], "P": P, "noise_var": 0.1},
        normal(rng, 3, 8, 5, 40),
    )
    np.savez(tmp_path / "pilots.npz", **pilots)
    np.savez(tmp_path / "srs.npz", Y=noisy(rng, wide, 10)[0], P=np.eye(2), subcarriers=band)
    np.savez(tmp_path / "csi.npz", csi=noisy(rng, wide, 10)[0])
    np.save(tmp_path / "channels.npy", H)
    (tmp_path / "walk.dat").write_bytes(b"".join(intel((20 * normal(rng, 9, 30, 2, 1)).round())))
    saved = {"pilots": pilots, "channels": {"H": H}, "coeff": {"coeff": quadriga}}
    saved["drive"] = {"log": {"received": pilots["Y"]}, "P": P}
    for name, content in saved.items():
        scipy.io.savemat(tmp_path / f"{name}.mat", content)
    for folder, method, name in (
        ("run", "unfolded", "tracker"),
        ("checkpoints", "adaptive", "adaptive"),
    ):
        (tmp_path / folder).mkdir()
        shutil.copy(shipped_checkpoint(method), tmp_path / folder / f"{name}.ckpt")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "my_settings.yaml").write_text("seed: 3\n")
    (tmp_path / "my_study.yaml").write_text(documented("evaluation.md", "yaml"))
    (tmp_path / "my_tracker.py").write_text(documented("evaluation.md", "python"))
    (tmp_path / "my_parts.py").write_text(documented("parts.md", "python"))
    return {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*")}


def test_the_examples_are_found():
    assert {name for name, *_ in EXAMPLES} == set(SMALLER)
    assert len(EXAMPLES) > 25


@pytest.mark.parametrize("example", EXAMPLES, ids=" ".join)
def test_example_runs_and_writes_its_result(example, files, command, tmp_path):
    name, *arguments = example
    command(name, *arguments, *SMALLER[name])
    written = {f.name for f in tmp_path.rglob("*") if f.stat().st_mtime_ns != files.get(f)}
    output = next((item[7:] for item in arguments if item.startswith("output=")), None)
    assert {"track": output, "evaluate": "summary.json", "train": "tracker.ckpt"}[name] in written


@pytest.mark.parametrize(
    "name", ["own_recording", "stream_forecast", "sionna_receiver", "srs_users"]
)
def test_example_script_runs_and_shows_a_gain(name, tmp_path):
    lines = execute([sys.executable, ROOT / "examples" / f"{name}.py"], tmp_path).splitlines()
    first, second = (float(line.split(": ")[1].split()[0]) for line in lines[-2:])
    assert abs(first - second) < 1 if name == "own_recording" else second < first - 2
