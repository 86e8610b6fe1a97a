"""The wheel, away from the checkout."""

import os
import re
import sys

import numpy as np
from support import ROOT, SMALL, execute, simulate


def test_the_wheel_runs_the_commands_and_the_readme_example(tmp_path):
    site, work = tmp_path / "site", tmp_path / "work"
    work.mkdir()
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    execute(build, work)
    (wheel,) = tmp_path.glob("*.whl")
    execute(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-deps",
            "--no-index",
            "--target",
            site,
            wheel,
        ],
        work,
    )

    def run(*arguments):
        return execute(arguments, work, env=os.environ | {"PYTHONPATH": str(site)})

    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    probe = "from unfolded_bdd.io.checkpoints import packaged; print(packaged('conf'))"
    *_, error, location = run(sys.executable, "-c", example + probe).splitlines()
    assert float(error) < 0.1
    assert location == str(site / "unfolded_bdd/conf")

    batch = simulate(**SMALL)
    np.savez(work / "in.npz", Y=batch.Y, P=batch.P)
    commands = {
        "train": ["experiment=smoke", "benchmark=vamp", "trainer.max_epochs=1", "output_dir=run"],
        "evaluate": [
            "checkpoint=run/tracker.ckpt",
            "trials=2",
            "data.blocks=2",
            "output_dir=report",
        ],
        "track": ["input=in.npz", "output=out.npz", "method=adaptive"],
    }
    for name, arguments in commands.items():
        run(site / f"bin/unfolded-bdd-{name}", *arguments)
        assert f"Examples:\n  unfolded-bdd-{name}" in run(
            site / f"bin/unfolded-bdd-{name}", "--help"
        )
    assert sorted(os.listdir(work)) == ["in.npz", "out.npz", "report", "run"]
