"""`unfolded-bdd-export`."""

from typing import Any

from unfolded_bdd.cli.launch import launch
from unfolded_bdd.cli.track import tracker_spec
from unfolded_bdd.errors import InputError, require, require_count
from unfolded_bdd.frontend.inputs import MAX_SIDE, MAX_SUBCARRIERS, check_frequencies
from unfolded_bdd.io.files import located
from unfolded_bdd.io.results import check_output
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.runtime.exports import Sizes, export_tracker
from unfolded_bdd.runtime.graphs import failure


def export(config: dict[str, Any]) -> None:
    """Export the tracker that conf/export.yaml describes."""
    spec = tracker_spec(config)
    check_output(config["output"], spec.get("checkpoint"), kinds=(".pt2",))
    tracker, path = load_tracker(**spec), located(config["output"])
    sizes, kinds = _sizes(config), config["kinds"]
    require(isinstance(kinds, list), "kinds must be a list, as in kinds=[whole,search]")
    print("Building, which takes a few minutes for each package.", flush=True)
    try:
        paths = export_tracker(tracker, sizes, path, kinds)
    except InputError:
        raise
    except Exception as error:  # tracing a user's part may raise anything
        raise InputError(failure(error)) from error
    print("Wrote", ", ".join(map(str, reversed(paths))))


def _sizes(config: dict[str, Any]) -> Sizes:
    sizes = Sizes(*(config[name] for name in Sizes._fields))
    for name in ("trials", "rx", "tx", *["pilots"] * (sizes.pilots is not None)):
        require_count(name, config[name], 1, MAX_SIDE)
    if (band := config["subcarriers"]) is None:
        require(sizes.comb == 1, "comb needs subcarriers")
        return sizes
    if not isinstance(band, list):
        require_count("subcarriers", band, 1, MAX_SUBCARRIERS)
        band = list(range(band))
    require(bool(band), "subcarriers is empty")
    require_count("comb", sizes.comb, 1, len(band))
    return sizes._replace(subcarriers=check_frequencies(band, len(band)))


def main() -> None:
    """The command's entry point."""
    launch("export", export)


if __name__ == "__main__":
    main()
