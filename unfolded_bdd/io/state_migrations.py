"""From each released version of a saved state to the next. They see only the stored names."""

from typing import Any

import torch
from torch import Tensor

from unfolded_bdd.frontend.level import Level
from unfolded_bdd.frontend.observation.hold import best_weight
from unfolded_bdd.frontend.observation.jitter import EVIDENCE
from unfolded_bdd.frontend.observation.shared import SETTLED

Stored = dict[str, Any]


def _from_version_1(content: Stored) -> Stored:
    """It has no forecaster's past and no impairments, and does not say how it was called."""
    level, memory, band = content["level"], content["memory"], None
    if content["method"] == "wideband":
        memory, band = memory | {"past": None}, memory["frequencies"][0].tolist()
    subcarriers = tuple(band) if band and band[1:] else None
    return content | {
        "level": level | {"noise_age": level["blocks"]},
        "memory": memory,
        "call": {
            "batched": True,
            "numpy": False,
            "subcarriers": subcarriers,
            "pilots": 1,
            "told": True,
        },
        "capture": dict.fromkeys(("watch", "synchroniser", "held")),
    }


def _from_version_2(content: Stored) -> Stored:
    """Its level has one row per subcarrier, and its `capture` is at the physical scale."""
    call, memory, joint = content["call"], content["memory"], content["method"] == "wideband"
    subcarriers = len(call["subcarriers"] or (0,))
    level = {
        name: x.view(-1, 1 if joint else subcarriers, 1, 1) for name, x in content["level"].items()
    }
    if joint:
        memory = _wideband(memory, level["blocks"][..., None])
    watch, synchroniser, held = (content["capture"][x] for x in ("watch", "synchroniser", "held"))
    impairments = None
    if watch or synchroniser:
        unit = Level(**level).unit()
        zero, (_, rx, tx) = 0 * unit, content["shape"][:3]
        impairments = {
            "gap": _single(held["gap"]) if held else zero,
            "misled": _single(synchroniser["began"]) * (level["blocks"].amax(1, True) < SETTLED)
            if synchroniser
            else zero,
            "absences": zero.repeat(1, 1, rx, 1),
            "pilot_pattern": _pattern(watch, zero, tx),
            "schedule": {"residual_power": zero, "clean_blocks": zero},
            "offsets": synchroniser and _offsets(synchroniser, unit),
            "noise": watch and _noise(watch, level, call, (subcarriers, rx, tx), joint),
            "sample_and_hold": held and _held(held, unit),
        }
    call = call | {"known_noise": call["told"]}
    parts = {"level": level, "memory": memory, "call": call, "impairments": impairments}
    return content | parts | {"clocks": None}


def _wideband(memory: Stored, blocks: Tensor) -> Stored:
    """All trials have the widest window of delays, of which an eighth lies before zero."""
    own, (trials, delays) = memory["filter"], memory["filter"]["offsets"].shape
    own = own | {
        "averages": own["averages"] | {"nulled_error": 0 * blocks},
        "ages": torch.arange(own["window"]["precision"].shape[2]).to(blocks).repeat(trials, 1),
        "first_delay": blocks.new_full((trials, 1), -(delays // 8)),
    }
    group = {"trials": tuple(range(trials)), "resolution": {"width": 1.0, "users": 1}}
    group |= {"blocks": blocks, "sounded_tones": torch.ones_like(memory["frequencies"])}
    group |= {"filter": own, "past": memory["past"]}
    return {"frequencies": memory["frequencies"], "groups": (group,)}


def _single(values: Tensor) -> Tensor:
    return values.view(-1, 1, 1, 1)


def _pattern(watch: Stored | None, zero: Tensor, tx: int) -> Stored:
    last = zero.new_zeros(len(zero), 1, 1, tx, dtype=zero.dtype.to_complex())
    disjoint = changes = zero
    if watch:
        last = watch["pattern"]["pilot"].conj_physical()[:, None, None]
        disjoint, compared, repeated = map(_single, watch["pattern"]["turns"].unbind(1))
        changes = compared - repeated
    share = (disjoint / changes.clamp_min(1)).clamp(max=1)
    return {"last_pilot": last, "disjoint_share": share, "changes": changes}


def _offsets(old: Stored, unit: Tensor) -> Stored:
    """A kind that was being removed gets the evidence that its measured jitter would have given."""
    offsets, jitter = old["offsets"], old["jitter"]
    blocks = jitter["weight"].clamp_min(1)
    error = (jitter["explained"][:, :1] / blocks).clamp_min(1e-3)
    precision, removed = blocks / (2 * error), jitter["removed"] > 0
    removed[:, 0] |= removed[:, 1] | (old["odds"] > 4)
    variance = (jitter["second"] / blocks).clamp(max=2)
    # The stored gain was that of a reference of unit energy, and now is of unit power.
    entries = old["reference"][0].numel()
    usual = old["levels"][:, 1:2] - (unit.flatten(1) * entries**0.5).log()
    return {
        "phase_delay_gain": torch.stack([offsets[x] for x in ("phase", "delay", "gain")], 1),
        "quarter_turns": offsets["turns"],
        "turn_rate": (old["odds"][:, None] > 4).to(error.dtype) / 2,
        "usual_gain": usual,
        "jitter": {
            "change": 0 * variance,
            "error_variance": error * (old["levels"][:, 2:] > 0),
            "excess": (variance * precision).clamp_min(EVIDENCE) * removed,
            "removed": removed.to(error.dtype),
            "precision": precision,
        },
    }


def _noise(
    watch: Stored, level: Stored, call: Stored, sizes: tuple[int, ...], joint: bool
) -> Stored:
    """The floor keeps its covariance, where that has today's size, and its figure."""
    (subcarriers, rx, tx), meter, unit = sizes, watch["meter"], Level(**level).unit()
    zero, over_band, lags = 0 * unit, subcarriers >= 16, 12 if subcarriers >= 48 else 8
    total, snapshots = meter["band" if over_band else "time"].values()
    # A received sample of the usual amplitude holds the channel's power and the noise.
    power = (level["power"] * (level["scale"] / unit).square()).mean(1, keepdim=True)
    noise_std = level["noise_std"].mean(1, keepdim=True)
    signal = (_single(watch["amplitude"]).square() - noise_std.square()).clamp_min(0)
    gain = torch.where(signal > 0, power / signal, 0)
    covariance = total[:, None, :lags, :lags] * (_single(meter["unit"]).square() * gain)
    told = _single(watch["told"]).square() * gain * call["told"]
    extra = (_single(watch["noise"]).square() * gain - told).clamp_min(0) * call["told"]
    snapshots = _single(snapshots) * (gain > 0)
    covariance, spatial, nulls = covariance / snapshots.clamp_min(1), None, None
    if over_band and rx > 1:  # it took all noise as white
        values, vectors = torch.linalg.eigh(covariance[:, 0])
        white = values[:, :1, None] * torch.eye(rx, dtype=total.dtype)
        spatial = {"covariance": white, "filters": vectors[..., :2].contiguous()}
        nulls = total.new_zeros(len(zero), rx, rx // 2) if joint else None
    return {
        "floor": {
            "recent_blocks": total.new_zeros(
                len(zero), subcarriers * rx * tx * (not over_band), lags - 1
            ),
            "lag_covariance": covariance,
            "snapshots": snapshots,
            "uneven_share": zero,
            "mode_powers": torch.cat([extra + told, extra + told, zero], 1) * (extra > 0),
            "weak_modes": (extra > 0).to(zero.dtype) * 10 * SETTLED,
        },
        "spatial": spatial,
        "assumed_variance": told,
        "interference": {"white": extra, "directional": zero, "nulls": nulls},
    }


def _held(old: Stored, unit: Tensor) -> Stored:
    """Its channels were the last estimate, the measurements and the estimates; its record a sum."""
    samples, factor = _single(old["samples"]), (_single(old["unit"]) / unit).square()
    mix = samples.new_tensor([[1, 0, 0, 0], [0, 0.25, 0.75, 0], [0, 0, 0, 1]])
    record = (mix @ old["record"] @ mix.T)[:, None] * factor / samples.clamp_min(1)
    return {
        "channel": old["channels"][:, 1].lerp(old["channels"][:, 2], 0.75) / unit,
        "counts": old["counts"].clamp_min(1)[..., None, None] * _single(old["unit"] > 0),
        "record": record,
        "noise_var": _single(old["noise"]) * factor,
        "tests": (samples > 0) * _single(old["rounds"]).clamp(max=SETTLED),
        "weight": best_weight(record),
        "lost": 0 * unit,
    }


_RENAMED_IN_4 = {
    "last_time": "last", "usual_interval": "usual", "pilot_pattern": "pattern",
    "mode_powers": "modes",
    "sample_and_hold": "held", "disjoint_share": "disjoint", "residual_power": "residual",
    "clean_blocks": "clean", "phase_delay_gain": "values", "quarter_turns": "turns",
    "error_variance": "error", "assumed_variance": "assumed", "recent_blocks": "recent",
    "lag_covariance": "covariance", "uneven_share": "uneven", "last_pilot": "last",
    "sounded_tones": "kept", "first_delay": "first", "nulled_error": "nulled",
}  # fmt: skip


def _from_version_3(content: Any) -> Any:
    """It has other names, and its beams are a real and an imaginary plane [..., rx, 2, tx]."""
    if not isinstance(content, dict):
        return tuple(map(_from_version_3, content)) if isinstance(content, tuple) else content
    new = {_RENAMED_IN_4.get(name, name): _from_version_3(x) for name, x in content.items()}
    if "sample_and_hold" in content:
        new |= {"covariance": new.pop("noise"), "record": None}
    if "side_information" in content:
        new["side_information"] = {
            k: _joined(x)[:, None] for k, x in new["side_information"].items()
        }
    if "posterior" in content:
        state = {name: _joined(x) for name, x in new.pop("posterior").items()}
        state |= {name: torch.cat(list(fields.values()), 1) for name, fields in new.items()}
        return {"dynamics": state, "denoiser": {}}
    if content.get("method") in ("vamp", "em_vamp"):  # the second starts anew in every block
        fields = new["memory"] or dict.fromkeys("ap", _single(new["level"]["power"]))
        state = {"parameters": torch.cat(list(fields.values()), 1)}
        new["memory"] = {"dynamics": state, "denoiser": {}}
    return new


def _joined(planes: Tensor) -> Tensor:
    return torch.complex(*planes.unbind(-2)) if planes.shape[-2] == 2 else planes[..., 0, :]


MIGRATIONS = _from_version_1, _from_version_2, _from_version_3
