"""One look for all figures: each method keeps its colour and marker."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.colors import TABLEAU_COLORS, to_rgb
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from unfolded_bdd.io.files import writing

_STYLES = {
    "unfolded": ("#D55E00", "o", "-"),
    "smoothed": ("#882255", "o", "-."),
    "adaptive": ("#AA0055", "*", "-"),
    "wideband": ("#332288", "D", "-"),
    "compact": ("#D55E00", "o", "-"),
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
    "bussgang": ("#777777", "<", "--"),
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
_SPARE = [*map(str, TABLEAU_COLORS.values()), "#332288", "#44AA99", "#882255", "#117733", "#000000"]
LABELS = {
    "snr_db": "SNR (dB)",
    "pilots": "Pilots per block",
    "speed_kmh": "Speed (km/h)",
    "layers": "Layers",
    "adc_bits": "Bits of the ADC",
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


def line_style(method: str, methods: Iterable[str] = (), **changes: Any) -> dict[str, Any]:
    """Matplotlib arguments for a method, unlike those of the other `methods` in its figure.

    One without a colour of its own, or whose colour is taken, gets the furthest from all in use.
    """
    names, styles = list(dict.fromkeys([*methods, method])), dict[str, tuple[str, str, str]]()
    for name in names:
        if name in _STYLES and _STYLES[name][0] not in [own[0] for own in styles.values()]:
            styles[name] = _STYLES[name]
    for count, name in enumerate(name for name in names if name not in styles):
        used = [to_rgb(own[0]) for own in styles.values()] or [to_rgb("white")]
        colour = max(_SPARE, key=lambda new: min(math.dist(to_rgb(new), old) for old in used))
        marker = min("dhp>osv^<PX*D", key=[own[1] for own in styles.values()].count)
        styles[name] = colour, marker, ("-.", "--", "-", ":")[count % 4]
    style = dict(zip(("color", "marker", "linestyle"), styles[method], strict=True))
    return style | {"label": as_text(method)} | changes


def as_text(text: object) -> str:
    """A user's label or title. What is valid TeX is typeset, and all else shown as it is."""
    text = re.sub("^_", " _", str(text))  # a legend would leave it out
    try:
        for line in text.splitlines():
            MathTextParser("path").parse(line) if "$" in line else None
    except ValueError:
        return text.replace("$", r"\$")
    return text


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
