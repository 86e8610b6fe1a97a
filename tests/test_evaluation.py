import json
import math
import re
import sys
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.colors import to_rgb
from scipy import stats
from support import ROOT, execute, script

from unfolded_bdd.evaluation import metrics, sweep
from unfolded_bdd.evaluation.report import first_crossing
from unfolded_bdd.evaluation.style import line_style
from unfolded_bdd.trackers.registry import METHODS

TINY = ("trials=2", "data.blocks=3", "data.rx=1", "data.tx=16", "data.pilots=10", "output_dir=out")
SWEEP = ("experiment=paper_snr", "methods=[unfolded,bdd_vamp]", *TINY)


def table(folder):
    return pd.read_csv(folder / "trials.csv").drop(columns="ms_per_block")


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_tnrmse_is_the_papers_and_leaves_out_zero_blocks():
    truth = torch.tensor([[[3, 4j], [0, 0], [0, 2]]])
    estimate = torch.tensor([[[3, 3j], [1, 0], [0, 1]]])
    assert metrics.tnrmse(estimate, truth).item() == pytest.approx((1 / 5 + 1 / 2) / 2)
    assert not metrics.diverged(estimate, truth)
    assert metrics.diverged(estimate * np.nan, truth)
    assert metrics.tnrmse(estimate * np.nan, truth).isinf()


def test_intervals_match_scipy():
    rng = np.random.default_rng(0)
    common = rng.uniform(0.1, 0.2, 40)
    first, second = (gain * common + 0.003 * rng.standard_normal(40) for gain in (1, 1.2))
    low, high = 20 * np.log10(stats.ttest_1samp(first, 0).confidence_interval())
    assert metrics.mean_db(first)[1] == pytest.approx((high - low) / 2, rel=0.01)

    def gap(a, b):
        return 20 * np.log10(a.mean() / b.mean())

    low, high = stats.bootstrap(
        (first, second), gap, paired=True, n_resamples=2000, random_state=0
    ).confidence_interval
    assert metrics.paired_db(first, second) == pytest.approx(
        (gap(first, second), (high - low) / 2), rel=0.12
    )


def test_pilots_needed_are_interpolated():
    curve = [(8, -4.0), (16, -8.0), (32, -16.0)]
    assert [first_crossing(curve, target) for target in (-2, -10, -20)] == [8, 20, None]


@pytest.mark.parametrize(
    ("experiment", "arguments"),
    [
        ("null", []),
        ("quick", ["studies.snr.over.snr_db=[5,20]"]),
        ("paper_beta", ["methods=[unfolded]"]),
        ("depth", ["search_trials=2", "studies.depth.over.layers=[1,3]"]),
        ("pilots", ["methods=[unfolded]"]),
        ("mismatch", ["methods=[bdd_vamp,unfolded]", "studies.change.data.change.block=2"]),
        (
            "realistic",
            ["methods=[adaptive,wiener]", "trials=1", "studies.models=null", "studies.pilots=null"],
        ),
        ("ablation", []),
        ("first_block", ["trials=1", "data.blocks=1", "studies.first_shuffled=null"]),
        ("unknown_noise", ["methods=[unfolded]"]),
    ],
)
def test_experiment_writes_a_consistent_report(experiment, arguments, command, tmp_path):
    chosen = [] if experiment == "null" else [f"experiment={experiment}"]
    printed = command("evaluate", *chosen, *TINY, *arguments)
    out = tmp_path / "out"
    rows = table(out)
    for name, study in summary(out)["studies"].items():
        means = (
            rows[rows.study == name].groupby([*study["axes"], "method"], sort=False).tnrmse.mean()
        )
        assert [e["tnrmse_db"] for e in study["results"]] == pytest.approx(
            list(20 * np.log10(means))
        )
        assert f"{study['results'][0]['tnrmse_db']:.2f}" in printed
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert list((out / "tensorboard").iterdir())
    assert list(tmp_path.iterdir()) == [out]


def test_a_sweep_resumes_from_its_finished_points_but_never_from_stale_ones(
    command, tmp_path, monkeypatch
):
    command("evaluate", *SWEEP)
    whole, ran, run_job = table(tmp_path / "out"), [], sweep._run_job
    monkeypatch.setattr(sweep, "_run_job", lambda *args: ran.append(1) or run_job(*args))
    next((tmp_path / "out/points").iterdir()).unlink()
    command("evaluate", *SWEEP)
    pd.testing.assert_frame_equal(table(tmp_path / "out"), whole)
    assert len(ran) == 1
    command("evaluate", *SWEEP, "trackers.bdd_vamp.alpha=0.2")
    assert len(ran) == 5


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_shards_merge_into_the_single_process_report(launcher, command, tmp_path):
    command("evaluate", *SWEEP)
    shards = ("-m", f"hydra/launcher={launcher}", "shards=2", "shard=0,1", "output_dir=sharded")
    execute(script("evaluate", *SWEEP[:-1], *shards), tmp_path)
    pd.testing.assert_frame_equal(table(tmp_path / "sharded"), table(tmp_path / "out"))


def test_the_documented_custom_tracker_runs(command, tmp_path):
    code = re.search(
        r"```python\n(# my_tracker.py.*?)```", (ROOT / "docs/evaluation.md").read_text(), re.S
    )
    (tmp_path / "my_tracker.py").write_text(code[1])
    own = ("methods=[mine]", "trackers.mine._target_=my_tracker.Ridge", "trackers.mine.power=0.2")
    command("evaluate", *own, *TINY, "data.pilots=64", "data.snr_db=40", "data.rx=4")
    assert summary(tmp_path / "out")["studies"]["comparison"]["results"][0]["tnrmse_db"] < -40


def test_a_non_finite_tracker_is_reported_as_diverged(command, tmp_path):
    (tmp_path / "broken.py").write_text(
        "def make():\n    return lambda Y, P, noise_var: Y @ P.mH / 0\n"
    )
    command("evaluate", "methods=[bad,vamp]", "trackers.bad._target_=broken.make", *TINY)
    bad, good = summary(tmp_path / "out")["studies"]["comparison"]["results"]
    assert (bad["diverged"], bad["tnrmse_db"], good["diverged"]) == (2, None, 0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["methods=[sbl,unfoldd]"], "unfoldd"),
        (["methods=sbl"], "must be a list"),
        (["trials=0"], "trials"),
        (["methods=[wiener]"], "data=cdl"),
        (["methods=[mine]", "trackers.mine._target_=absent.Tracker"], "cannot import"),
        (["trackers.unfolded.layers=12"], "layers"),
        (["checkpoint=absent.ckpt"], "does not exist"),
        (["data=cdl", "data.model=F"], "model must be"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(arguments, cause, refusal, tmp_path):
    assert cause in refusal("evaluate", *arguments)
    assert not list(tmp_path.iterdir())


def test_points_are_not_reused_for_another_batch_size(command, tmp_path):
    drawn = "methods=[unfolded]", *TINY, "trials=6", "data.pilots=[2,16]"
    command("evaluate", *drawn, "batch_size=6")
    command("evaluate", *drawn, "batch_size=1")
    command("evaluate", *drawn, "batch_size=1", "output_dir=fresh")
    pd.testing.assert_frame_equal(table(tmp_path / "out"), table(tmp_path / "fresh"))


def test_each_job_of_a_hydra_sweep_keeps_its_report(command, tmp_path):
    command(
        "evaluate",
        "-m",
        "methods=[unfolded,vamp]",
        *TINY,
        "data.snr_db=0,30",
        "shards=2",
        "shard=range(2)",
    )
    for snr in (0, 30):
        report = summary(tmp_path / f"out/data.snr_db={snr}")
        assert report["config"]["data"]["snr_db"] == snr
        assert len(report["studies"]["comparison"]["results"]) == 2


def test_the_wideband_experiment_ranks_its_baselines(command, tmp_path):
    small = (
        "trials=1",
        "data.blocks=12",
        "score_from=9",
        "data.subcarriers=12",
        "data.rx_array=[2,2]",
    )
    quick = "trackers.sionna_own.search.order=[t-f-s,f-t-s]", "trackers.sionna_average.drops=3"
    others = "full_band", "shuffled", "hopping", "downlink", "snr", "speed"
    studies = (
        *(f"studies.{name}=null" for name in others),
        "studies.density.over.pattern=[full,hopping]",
    )
    command(
        "evaluate",
        "experiment=wideband",
        "data.model=A",
        *small,
        *quick,
        *studies,
        "output_dir=out",
    )
    for _, rows in table(tmp_path / "out").groupby("pattern"):
        error = rows.set_index("method").tnrmse
        assert error.wiener < error.sionna_own < error.least_squares
        assert error.wiener < error.wideband < min(error.adaptive, error.least_squares)


@pytest.mark.parametrize(
    "named", ["trackers.mine._target_=outer.Mine", "trackers.mine.denoiser._target_=outer.Part"]
)
def test_points_are_not_reused_after_an_edit_to_a_module_that_a_tracker_imports(
    named, command, monkeypatch, tmp_path
):
    (tmp_path / "outer.py").write_text(
        "from unfolded_bdd.parts import Belief, Denoiser\n"
        "def gain():\n    import inner\n    return inner.GAIN\n"
        "class Mine:\n    def __call__(self, Y, P, noise_var):\n        return gain() * Y @ P.mH\n"
        "class Part(Denoiser):\n    def forward(self, look, prior):\n"
        "        return Belief(gain() * look.mean, look.variance)\n"
    )
    method = ["trackers.mine.method=unfolded"] if "denoiser" in named else []
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    times = []
    for gain in (0.0, 0.0, 0.1):
        (tmp_path / "inner.py").write_text(f"GAIN = {gain}\n")
        command("evaluate", "methods=[mine]", named, *method, *TINY)
        del sys.modules["outer"]
        sys.modules.pop("inner", None)
        (result,) = summary(tmp_path / "out")["studies"]["comparison"]["results"]
        assert (result["tnrmse_db"] == 0) == (gain == 0)
        times.append(result["ms_per_block"])
    assert times[0] == times[1] != times[2]


LABELS = ["my tracker", "café", "ours-v1.5", "ours.v2", "lr=0.1 (a)", "null", "_x", r"$\bad$", "3"]
TITLE = r"Gain, in dB: ${\alpha}$ [50%] $\nosuch$"


@pytest.mark.parametrize("typed", [False, True])
def test_labels_and_titles_stay_text(typed, command, tmp_path):
    study = {"title": TITLE, "without": ["café"], "cases": {"5.9 GHz, $\\x$": {"snr_db": 5}}}
    config = {"methods": LABELS, "reference": LABELS[0], "studies": {"my study": study}}
    config["trackers"] = {label: {"method": "unfolded", "layers": 1} for label in LABELS}
    (tmp_path / "own.yaml").write_text(json.dumps(config, ensure_ascii=False), "utf-8")
    arguments = [f"methods=[{', '.join(LABELS)}]", "reference=my tracker"]
    arguments += [f"trackers.{x}.{own}" for x in LABELS for own in ("method=unfolded", "layers=1")]
    own = f"title={TITLE}", "without=[café]", "cases.5.9 GHz, $\\x$.snr_db=5"
    arguments += [f"studies.my study.{item}" for item in own]
    printed = command("evaluate", *(arguments if typed else ["config=own.yaml"]), *TINY)
    report = summary(tmp_path / "out")
    assert report["config"]["studies"] == config["studies"]
    results = report["studies"]["my study"]["results"]
    assert [own["method"] for own in results] == [x for x in LABELS if x != "café"]
    assert "vs my tracker" in printed
    assert (tmp_path / "out/my study.png").exists()


def test_a_title_may_still_name_a_setting(command, tmp_path):
    command("evaluate", "methods=[vamp]", "studies.own.title=At ${data.snr_db} dB, café", *TINY)
    assert summary(tmp_path / "out")["config"]["studies"]["own"]["title"] == "At 15 dB, café"


@pytest.mark.parametrize(
    "methods", [[f"own {n}" for n in range(11)], [*METHODS], ["hold", "wiener", *METHODS, "mine"]]
)
def test_no_two_curves_look_alike(methods):
    styles = [line_style(method, methods) for method in methods]
    for first, second in combinations(styles, 2):
        apart = math.dist(to_rgb(first["color"]), to_rgb(second["color"]))
        assert apart > 0.25 or (apart > 0.1 and first["linestyle"] != second["linestyle"])
