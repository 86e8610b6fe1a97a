"""`unfolded-bdd-export`."""

import subprocess
from pathlib import Path
from typing import Any

from unfolded_bdd.cli.launch import launch
from unfolded_bdd.cli.track import tracker_spec
from unfolded_bdd.errors import InputError, require_count
from unfolded_bdd.frontend.inputs import MAX_SIDE
from unfolded_bdd.io.exports import Sizes, export_tracker, start_path
from unfolded_bdd.io.results import check_output
from unfolded_bdd.loading import load_tracker


def export(config: dict[str, Any]) -> None:
    """Export the tracker that conf/export.yaml describes."""
    spec = tracker_spec(config)
    check_output(config["output"], spec.get("checkpoint"), kinds=(".pt2",))
    for name in Sizes._fields:
        require_count(name, config[name], 1, MAX_SIDE)
    tracker, path = load_tracker(**spec), Path(config["output"]).expanduser()
    print("Building, which takes a few minutes.", flush=True)
    try:
        export_tracker(tracker, Sizes(*(config[name] for name in Sizes._fields)), path)
    except (RuntimeError, subprocess.SubprocessError) as error:
        raise InputError(f"compiling failed: {str(error).strip().splitlines()[:1]}") from error
    print(f"Wrote {path} and {start_path(path)}")


def main() -> None:
    """The command's entry point."""
    launch("export", export)


if __name__ == "__main__":
    main()
