"""One look for all figures: each method keeps its colour and marker."""

from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from unfolded_bdd.io.files import writing

_STYLES = {
    "unfolded": ("#D55E00", "o", "-"),
    "smoothed": ("#882255", "o", "-."),
    "adaptive": ("#AA0055", "*", "-"),
    "wideband": ("#332288", "D", "-"),
    "wideband_no_hint": ("#D55E00", "o", "-"),
    "no_acquisition": ("#009E73", "^", "--"),
    "element": ("#117733", "h", "-"),
    "element_untrained": ("#CC79A7", "h", "-."),
    "untrained": ("#999933", "d", "-."),
    "sionna_own": ("#009E73", "^", "--"),
    "sionna_lmmse": ("#0072B2", "s", "-"),
    "sionna_average": ("#0072B2", "s", "-"),
    "least_squares": ("#777777", "<", "-"),
    "despreading": ("#777777", "<", "-"),
    "delay_window": ("#009E73", "^", "-"),
    "hold": ("#0072B2", "s", "--"),
    "true_channel": ("#000000", "", ":"),
    "bdd_vamp_em": ("#0072B2", "s", "-"),
    "bdd_vamp": ("#56B4E9", "D", "--"),
    "em_vamp": ("#009E73", "^", "-"),
    "vamp": ("#7FCBA4", "v", "--"),
    "sbl": ("#CC79A7", "P", "-"),
    "amp_si": ("#E69F00", "X", "--"),
    "kf_ml": ("#777777", "<", "-"),
    "genie_kalman": ("#000000", "", ":"),
    "wiener": ("#000000", "", ":"),
}
_SPARE = ("#332288", "#44AA99", "#999933", "#882255", "#88CCEE", "#117733")
LABELS = {
    "snr_db": "SNR (dB)",
    "pilots": "Pilots per block",
    "speed_kmh": "Speed (km/h)",
    "layers": "Layers",
    "birth_rate": "Birth rate",
    "death_rate": "Death rate",
    "alpha": "Alpha",
    "power": "Power of an active beam",
    "condition": "Condition number of the pilots",
    "noise_var": "Noise variance",
    "sparse_weight": "Weight of the BDD stack",
    "phase_offset": "Phase offset (rad)",
    "gain_offset_db": "Gain offset (dB)",
    "timing_offset": "Timing offset",
    "users": "Users per comb",
    "ahead": "Blocks ahead",
    "model": "CDL model",
    "pattern": "Pilot pattern",
    "known_noise": "Noise variance known",
}


def line_style(method: str, position: int, **changes: Any) -> dict[str, Any]:
    """Matplotlib arguments for a method, which is at `position` in its figure."""
    spare = _SPARE[position % len(_SPARE)], "dhp>"[position % 4], "-."
    colour, marker, dashes = _STYLES.get(method, spare)
    return {"color": colour, "marker": marker, "linestyle": dashes, "label": method, **changes}


def new_figure(width: float = 7.0, height: float = 4.2) -> Figure:
    """A figure that needs no display."""
    return Figure((width, height), dpi=110, layout="constrained")


def save_figure(figure: Figure, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf."""
    for suffix in (".png", ".pdf"):
        write_figure(figure, stem.with_name(stem.name + suffix))


def write_figure(figure: Figure, file: Path) -> None:
    """In the format that the extension names. Publishers reject the default Type 3 fonts."""
    with writing(file) as path, rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=200, format=file.suffix[1:].lower())
