"""`unfolded-bdd-track`."""

import math
import signal
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from unfolded_bdd.channel.pilots import BAND_PATTERNS
from unfolded_bdd.cli.launch import launch
from unfolded_bdd.data.recorded import recorded_channel
from unfolded_bdd.data.settings import DataSettings
from unfolded_bdd.data.sounding import sound
from unfolded_bdd.errors import require, require_choice, require_count, require_number
from unfolded_bdd.evaluation import metrics
from unfolded_bdd.evaluation.targets import with_parts
from unfolded_bdd.frontend.aligned import aligned_channel, has_offsets
from unfolded_bdd.frontend.records import Estimate, map_fields
from unfolded_bdd.frontend.segments import check_segments
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.io.captures.reader import read_capture
from unfolded_bdd.io.files import located
from unfolded_bdd.io.names import Content
from unfolded_bdd.io.recordings import Recording, read_recording
from unfolded_bdd.io.results import check_output, check_room, write_result
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.trackers.registry import ALL_METHODS

_PATIENCE = 2  # seconds before a progress bar appears


def track(config: dict[str, Any]) -> None:
    """Track the file that conf/track.yaml names, and write the estimate."""
    check_output(config["output"], config["input"])
    if config["plot"] is not None:
        check_output(config["plot"], config["input"], kinds=(".png", ".pdf"), name="plot")
    for flag in ("estimates", "skip_nan"):
        require_choice(flag, config[flag], (True, False))
    check_segments(config["segments"])
    capture = read_capture(config["input"], config["capture"])
    spec = tracker_spec(config, "wideband" if capture else "unfolded")
    check_output(config["output"], spec.get("checkpoint"))
    smooth = spec.pop("smooth", False) or config["smooth"]
    tracker, ahead = load_tracker(**spec), config["ahead"]
    tracker.check_horizon("ahead", ahead)
    tracker.check_smoothing(smooth, ahead)

    ranged = config["capture"]["packets"] is not None
    require(capture or not ranged, "capture.packets is for a Wi-Fi card's log, not for arrays")
    if capture:
        print(*capture.notes, sep="\n")
    arrays, trial_shape = (capture.arrays, ()) if capture else _read(config, tracker)[:2]
    require_count("score_from", config["score_from"], 0, arrays["Y"].shape[1] - 1)
    if config["noise_var"] is not None:
        require_number("noise_var", config["noise_var"], 0)
        arrays["noise_var"] = np.array(config["noise_var"])
    check_room(config["output"], _channel_bytes(arrays))
    total = math.prod(arrays["Y"].shape[:2]) * (1 + smooth)
    with tqdm(total=total, unit="block", leave=False, delay=_PATIENCE) as progress:
        named = {"ahead": ahead, "smooth": smooth, "segments": config["segments"]}
        estimate = tracker(**arrays, **named, progress=progress.update)
    del arrays["Y"]  # which makes room for the aligned channel
    method = config["method"] or spec["method"]
    require(np.isfinite(estimate.channel).all(), f"{method} diverged; nothing was written")

    result = _result(estimate, arrays)
    trials, blocks, *band, rx, tx = estimate.channel.shape
    sizes = "".join(f"{count} subcarriers, " for count in band) + f"{rx} rx x {tx} tx"
    summary = f"{method}: {trials} trial(s) of {blocks} blocks, {sizes}"
    summary += f", {ahead} ahead" if ahead else ", smoothed" * smooth
    truth = _truth(arrays, ahead)
    if truth is not None:
        known = (np.where(np.isfinite(truth), x, 0j) for x in (estimate.channel, truth))
        scored = (torch.from_numpy(x[:, config["score_from"] :]) for x in known)
        result["tnrmse"] = metrics.tnrmse(*scored).numpy()
        if not math.isnan(mean := metrics.mean_db(result["tnrmse"])[0]):
            summary += f", TNRMSE {mean:.2f} dB"
    shaped = {name: array.reshape(trial_shape + array.shape[1:]) for name, array in result.items()}
    if band:
        shaped["subcarriers"] = arrays["subcarriers"]
    shaped |= {name: np.array(x) for name, x in (("ahead", ahead), ("smooth", smooth)) if x}
    write_result(config["output"], {**shaped, "method": method})
    print(f"{summary}; wrote {config['output']}")
    if config["plot"] is not None:
        title = f"{Path(config['input']).name}\n{summary}" + "; the first is shown" * (trials > 1)
        _plot(config["plot"], title, tracker, estimate, result | arrays, truth, bool(capture))


def _read(config: dict[str, Any], tracker: Tracker) -> Recording:
    """A file of arrays, with pilots added if it holds only channels."""
    content: Content = "estimates" if config["estimates"] else "any"
    joint = not tracker.per_subcarrier or config["sounding"]["pattern"] in BAND_PATTERNS
    recording = read_recording(
        config["input"], config["keys"], config["axes"], content, joint, config["skip_nan"]
    )
    if config["method"] is None and recording.banded:
        print("This file has subcarriers: method=wideband tracks them together, and far better.")
    if "Y" not in recording.arrays:
        require(
            config["noise_var"] is None,
            "channels alone take sounding.snr_db, not noise_var; "
            "if they are noisy already, set estimates=true",
        )
        return recording._replace(arrays=_sound(recording.arrays, config["sounding"]))
    if "P" not in recording.arrays:
        print("No pilots: taking the array as noisy estimates of the channel.")
    return recording


def _channel_bytes(arrays: dict[str, np.ndarray]) -> int:
    Y = arrays["Y"]
    ports = arrays["P"].shape[-2] if "P" in arrays else Y.shape[-1]
    return math.prod(Y.shape[:-1]) * ports * max(2 * Y.real.itemsize, 8)


def _result(estimate: Estimate, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The output's arrays that have a trial axis."""
    result = {"H_hat": estimate.channel, "error_variance": estimate.error_variance}
    result |= estimate.parameters | {"iterations": estimate.iterations.astype(np.int32)}
    band = tuple(arrays["subcarriers"].tolist()) if "subcarriers" in arrays else None
    tensors = map_fields(torch.from_numpy, estimate)
    if has_offsets(tensors.parameters):
        result["H_aligned"] = aligned_channel(tensors, band).numpy()
    return result | ({"times": arrays["times"]} if "times" in arrays else {})


def _truth(arrays: dict[str, np.ndarray], ahead: int) -> np.ndarray | None:
    """Of each entry of the output. A missing block may have none, and the last forecasts do not."""
    if "H" not in arrays:
        return None
    truth = np.full(arrays["H"].shape, np.nan, arrays["H"].dtype)
    truth[:, : max(truth.shape[1] - ahead, 0)] = arrays["H"][:, ahead:]
    return truth


def tracker_spec(config: dict[str, Any], default: str = "unfolded") -> dict[str, Any]:
    """The arguments of `load_tracker`."""
    method = default if config["method"] is None else config["method"]
    require_choice("method", method, dict.fromkeys([*ALL_METHODS, *config["trackers"]]))
    spec = {"method": method, **config["trackers"].get(method, {})}
    given = {key: config[key] for key in ("checkpoint", "compile") if config.get(key)}
    return with_parts(spec | config["options"] | given)


def _plot(
    path: str,
    title: str,
    tracker: Tracker,
    estimate: Estimate,
    arrays: dict[str, np.ndarray],
    truth: np.ndarray | None,
    seconds: bool,
) -> None:
    from unfolded_bdd.evaluation.picture import TimeAxis, picture  # Matplotlib is slow to import
    from unfolded_bdd.evaluation.style import write_figure

    def first(values: np.ndarray) -> np.ndarray:
        return values[0].reshape(values.shape[1], -1, *values.shape[-2:])

    figure = picture(
        first(estimate.channel),
        first(estimate.error_variance),
        {name: values[0] for name, values in estimate.parameters.items()},
        None if truth is None else first(truth),
        arrays.get("subcarriers"),
        [getattr(tracker.options, name, None) for name in ("rx_array", "tx_array")],
        first(arrays["H_aligned"]) if "H_aligned" in arrays else None,
        TimeAxis.of(
            estimate.channel.shape[1], arrays["times"][0] if "times" in arrays else None, seconds
        ),
    )
    figure.suptitle(title, fontsize="medium", parse_math=False)
    write_figure(figure, located(path))
    print(f"Drew {path}")


def _sound(arrays: dict[str, np.ndarray], sounding: dict[str, Any]) -> dict[str, np.ndarray]:
    """Add Y, P and the noise variance to the arrays of a file that holds only channels."""
    band, keys = arrays.get("subcarriers"), {k: v for k, v in sounding.items() if k != "seed"}
    if keys["pilots"] == "auto":
        keys["pilots"] = DataSettings.pilots if band is None else None
    settings = DataSettings(**keys)
    missing = arrays.get("missing", [None] * len(arrays["H"]))
    trials = [recorded_channel(*pair) for pair in zip(arrays["H"], missing, strict=True)]
    batch = sound(trials, range(len(trials)), settings, (sounding["seed"],), band)
    print(
        f"Channels only: sounding them with {batch.P.shape[-1]} pilots at {settings.snr_db} dB SNR."
    )
    made = {name: getattr(batch, name) for name in ("Y", "P", "noise_var", "missing")}
    return arrays | {name: value.numpy() for name, value in made.items() if value is not None}


def main() -> None:
    """The command's entry point."""
    handler = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that it cleans up
    try:
        launch("track", track)
    finally:
        signal.signal(signal.SIGTERM, handler)


if __name__ == "__main__":
    main()
