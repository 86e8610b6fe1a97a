"""`unfolded-bdd-track`."""

import math
from typing import Any

import numpy as np
import torch

from unfolded_bdd.cli.launch import launch
from unfolded_bdd.data.dataset import sound
from unfolded_bdd.data.settings import DataSettings
from unfolded_bdd.data.sources import recorded_channel
from unfolded_bdd.errors import require, require_choice, require_number
from unfolded_bdd.evaluation import metrics
from unfolded_bdd.io.recordings import read_recording
from unfolded_bdd.io.results import check_output, write_result
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.trackers.registry import METHODS


def track(config: dict[str, Any]) -> None:
    """Track the file that conf/track.yaml names, and write the estimate."""
    require_choice("method", config["method"], dict.fromkeys([*METHODS, *config["trackers"]]))
    spec = {"method": config["method"], **config["trackers"].get(config["method"], {})}
    given = {key: config[key] for key in ("checkpoint", "compile") if config[key]}
    spec |= config["options"] | given
    check_output(config["output"], config["input"], spec.get("checkpoint"))
    tracker = load_tracker(**spec)

    arrays, trial_shape = read_recording(config["input"], config["keys"], config["axes"])
    if "Y" not in arrays:
        require(config["noise_var"] is None, "channels alone take sounding.snr_db, not noise_var")
        arrays = _sound(arrays["H"], config["sounding"])
    if config["noise_var"] is not None:
        require_number("noise_var", config["noise_var"], 0)
        arrays["noise_var"] = np.array(config["noise_var"])
    estimate = tracker(**arrays)
    require(
        np.isfinite(estimate.channel).all(), f"{config['method']} diverged; nothing was written"
    )

    result = {"H_hat": estimate.channel, "error_variance": estimate.error_variance}
    result |= estimate.parameters | {"iterations": estimate.iterations.astype(np.int32)}
    trials, blocks, rx, tx = estimate.channel.shape
    summary = f"{config['method']}: {trials} trial(s) of {blocks} blocks, {rx} rx x {tx} tx"
    if "H" in arrays:
        truth = torch.from_numpy(arrays["H"].astype(np.complex128))
        result["tnrmse"] = metrics.tnrmse(torch.from_numpy(estimate.channel), truth).numpy()
        if not math.isnan(mean := metrics.mean_db(result["tnrmse"])[0]):
            summary += f", TNRMSE {mean:.2f} dB"
    shaped = {name: array.reshape(trial_shape + array.shape[1:]) for name, array in result.items()}
    write_result(config["output"], {**shaped, "method": config["method"]})
    print(f"{summary}; wrote {config['output']}")


def _sound(channels: np.ndarray, sounding: dict[str, Any]) -> dict[str, np.ndarray]:
    """Y, P and the noise variance for a file that holds only channels."""
    settings = DataSettings(**{key: value for key, value in sounding.items() if key != "seed"})
    print(
        f"Channels only: sounding them with {settings.pilots} pilots at {settings.snr_db} dB SNR."
    )
    trials = [recorded_channel(trial) for trial in channels]
    batch = sound(trials, range(len(trials)), settings, (sounding["seed"],))
    return {name: getattr(batch, name).numpy() for name in ("Y", "P", "H", "noise_var")}


def main() -> None:
    """The command's entry point."""
    launch("track", track)


if __name__ == "__main__":
    main()
