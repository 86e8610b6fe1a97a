"""What the scenarios share: points that are run and saved one by one, and then reported."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from unfolded_bdd.channel.three_gpp import require_sionna
from unfolded_bdd.errors import require, require_count, require_number
from unfolded_bdd.evaluation.plan import digest
from unfolded_bdd.evaluation.scoring import Row
from unfolded_bdd.io.checkpoints import read_checkpoint, shipped_checkpoint

Point = dict[str, Any]


class Outcome(NamedTuple):
    """For trials.csv, summary.json, the terminal and the figure."""

    rows: pd.DataFrame
    entries: list[Row]
    text: str
    figure: Figure


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Its fields are its config keys."""

    swept: ClassVar[str]  # the field that lists the points
    needs_sionna: ClassVar[bool] = True
    seed: int = 1
    checkpoint: str | None = None  # of `wideband`

    def __post_init__(self) -> None:
        require_count("seed", self.seed, 0)
        if self.needs_sionna:
            require_sionna("The scenarios")
        method = read_checkpoint(self.weights())["method"]
        require(method == "wideband", f"the scenarios take a checkpoint of wideband, not {method}")

    def weights(self) -> str:
        """The checkpoint that is used."""
        return self.checkpoint or str(shipped_checkpoint("wideband"))

    def points(self) -> list[Point]:
        """The parts that are run on their own."""
        raise NotImplementedError

    def run(self, point: Point) -> list[Row]:
        """One row per trial and method."""
        raise NotImplementedError

    def report(self, rows: pd.DataFrame) -> Outcome:
        """From the rows of all points."""
        raise NotImplementedError

    def identity(self, point: Point) -> str:
        """See `Job`."""
        settings = {key: value for key, value in asdict(self).items() if key != self.swept}
        return digest([type(self).__name__, settings, point], [self.weights()])

    def result(self, point: Point) -> dict[str, Any]:
        """What is saved of a point."""
        return {"rows": [point | row for row in self.run(point)]}

    def outcome(self, results: Sequence[Mapping[str, Any]]) -> Outcome:
        """From the saved points."""
        return self.report(pd.DataFrame([row for result in results for row in result["rows"]]))


def require_numbers(name: str, values: Any, low: float, high: float) -> None:
    """Refuse anything but a list of different numbers in that range."""
    require(isinstance(values, list | tuple) and values, f"{name} must be a list of numbers")
    for value in values:
        require_number(f"each of {name}", value, low, high)
    require(len(set(values)) == len(values), f"{name} repeats a value")
