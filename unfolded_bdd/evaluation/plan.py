"""Expand an experiment's config into jobs: one method at one point of one study."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from unfolded_bdd.channel.bdd import Process
from unfolded_bdd.data.settings import SETTING_NAMES, settings_for
from unfolded_bdd.errors import require, require_choice, require_count
from unfolded_bdd.evaluation.baselines import BASELINES
from unfolded_bdd.evaluation.targets import strings_in
from unfolded_bdd.frontend.tracker import NO_MEMORY
from unfolded_bdd.io.checkpoints import packaged, read_checkpoint, shipped_checkpoint
from unfolded_bdd.trackers.registry import ALL_METHODS, option_names

_STUDY_KEYS = ("over", "cases", "data", "figure", "targets_db", "title", "without", "ahead")
_TRACKER_AXES = ("layers", "damping", *(f"assumed_{name}" for name in Process._fields))


class Job(NamedTuple):
    """Jobs with the same `identity` have the same result, which is computed once."""

    study: str
    point: dict[str, Any]
    label: str
    tracker: dict[str, Any]  # a "method" or a "_target_", with its arguments
    data: dict[str, Any]
    known_noise: bool
    ahead: int
    identity: str


def tracker_spec(label: str, trackers: Mapping[str, Any]) -> dict[str, Any]:
    """What a name in `methods` stands for: a method itself, or an entry of `trackers`."""
    require_choice("method", label, dict.fromkeys([*ALL_METHODS, *BASELINES, *trackers]))
    spec = trackers.get(label) or {}
    require(isinstance(spec, Mapping), f"trackers.{label} must be a mapping of options")
    return dict(spec) if "_target_" in spec else {"method": label, **spec}


def studies_of(config: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The studies that are not null; without any, one comparison at the data's own settings."""
    studies = {name: study for name, study in config["studies"].items() if study is not None}
    for name, study in studies.items():
        require(isinstance(study, dict), f"studies.{name} is not a study")
        require(name.strip(". ") and not {*name} & {*"/\\"}, f"studies.{name} cannot name a file")
        for key in study:
            require_choice(f"a key of studies.{name}", key, _STUDY_KEYS)
    return (studies or {"comparison": {}}) if config["methods"] else {}


def plan(config: Mapping[str, Any]) -> list[Job]:
    """All jobs, in the order of the report."""
    labels = config["methods"]
    valid = isinstance(labels, list) and (labels or config["scenarios"])
    require(valid, "methods must be a list, as in methods=[unfolded]")
    specs = {label: tracker_spec(label, config["trackers"]) for label in labels}
    require_choice("smooth", config["smooth"], (True, False))
    for spec in specs.values() if config["smooth"] else ():
        if (
            own := ALL_METHODS.get(spec.get("method", ""))
        ) and own.tracker.no_forecast != NO_MEMORY:
            spec.setdefault("smooth", True)
    if config["checkpoint"] is not None:
        method = read_checkpoint(config["checkpoint"]).get("method")
        users = [s for s in specs.values() if s.get("method") == method and s.get("trained", True)]
        valid = users or (config["scenarios"] and method == "wideband")
        require(
            valid, f"{config['checkpoint']} is a checkpoint of {method}, which methods leaves out"
        )
        for spec in users:
            spec.setdefault("checkpoint", config["checkpoint"])

    jobs = []
    for name, study in studies_of(config).items():
        left_out = study.get("without") or []
        valid = isinstance(left_out, list) and set(labels) - set(left_out)
        require(valid, f"studies.{name}.without must be a list that leaves one of methods to run")
        for point in _points(study):
            case = study["cases"][point["case"]] if "case" in point else {}
            swept = {axis: value for axis, value in point.items() if axis in SETTING_NAMES}
            data = {**config["data"], **study.get("data", {}), **case, **swept}
            settings_for(data, "test")
            known_noise = point.get("known_noise", config["known_noise"])
            require_choice("known_noise", known_noise, (True, False))
            ahead = point.get("ahead", study.get("ahead", config["ahead"]))
            require_count("ahead", ahead, 0)
            for label, spec in specs.items():
                if label in left_out:
                    continue
                tracker = _at_point(spec, point, data)
                identity = _identity(config, tracker, data, [known_noise, ahead])
                jobs.append(Job(name, point, label, tracker, data, known_noise, ahead, identity))
    return jobs


def _points(study: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    axes = dict(study.get("over") or {})
    for axis, values in axes.items():
        require_choice(
            "a swept setting", axis, (*SETTING_NAMES, *_TRACKER_AXES, "known_noise", "ahead")
        )
        valid = isinstance(values, list) and values and len(set(map(str, values))) == len(values)
        require(valid, f"the values of {axis} must be a list without repeats, got {values!r}")
    if study.get("cases"):
        axes = {"case": list(study["cases"]), **axes}
    require(len(axes) <= 2, f"a study sweeps at most 2 settings, got {', '.join(axes)}")
    for values in product(*axes.values()):
        yield dict(zip(axes, values, strict=True))


def _at_point(spec: dict[str, Any], point: dict[str, Any], data: dict[str, Any]) -> dict[str, Any]:
    """Known parameters are the data's own, unless the spec or the sweep say otherwise."""
    if "_target_" in spec or spec["method"] in BASELINES:
        return spec
    options = option_names(spec["method"])
    known = {
        name: data[name]
        for name in Process._fields
        if data["source"] == "bdd" and name in options and isinstance(data.get(name), int | float)
    }
    swept = {axis.removeprefix("assumed_"): point[axis] for axis in _TRACKER_AXES if axis in point}
    spec = with_adc(spec, data)
    return {**known, **spec, **{name: value for name, value in swept.items() if name in options}}


def with_adc(spec: dict[str, Any], data: Mapping[str, Any]) -> dict[str, Any]:
    """A method that can be is told the data's ADC, unless its `spec` has a say."""
    told = "adc_bits" in option_names(spec["method"]) and "likelihood" not in spec
    return {"adc_bits": data["adc_bits"], **spec} if told and data.get("adc_bits") else spec


def _identity(
    config: Mapping[str, Any], tracker: dict[str, Any], data: dict[str, Any], task: list[Any]
) -> str:
    files = [data.get("path"), *strings_in(tracker)]  # a checkpoint, or a user's own weights
    if "_target_" not in tracker and tracker.get("checkpoint") is None:
        files.append(shipped_checkpoint(tracker.get("of", tracker["method"]), tracker))
    settings = {key: value for key, value in data.items() if key not in ("train", "cache_dir")}
    run = [
        config[key]
        for key in ("seed", "trials", "batch_size", "search_trials", "compile", "score_from")
    ]
    return digest([tracker, settings, task, run], files)


def digest(settings: list[Any], files: list[Any]) -> str:
    """A hash of all that decides a result, down to the code, so that no stale result is reused."""
    paths = [os.path.expanduser(file) for file in files if file]
    stamps = [(own.st_size, own.st_mtime_ns) for own in map(os.stat, filter(os.path.isfile, paths))]
    text = json.dumps([settings, stamps, _code_digest()], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@cache
def _code_digest() -> str:
    package = Path(__file__).parents[1]
    folders = "channel data fitting frontend inference numerics parts runtime trackers sionna"
    folders += " evaluation/scenarios evaluation/baselines"
    sources = [
        file for folder in folders.split() for file in sorted((package / folder).rglob("*.py"))
    ]
    sources += [package / "evaluation" / f"{name}.py" for name in ("metrics", "scoring")]
    sources += sorted(packaged("checkpoints").glob("*fusion.ckpt"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()
