"""`unfolded-bdd-train`."""

import os
from typing import Any

from unfolded_bdd.cli.launch import launch


def train(config: dict[str, Any]) -> None:
    """Train as conf/train.yaml describes."""
    from unfolded_bdd.training.run import train as run  # keeps --help free of Lightning's import

    # DDP starts its other ranks with this command line, later: they must get the same folder.
    os.environ["UNFOLDED_BDD_RUN"] = config["output_dir"]
    run(config)


def main() -> None:
    """The command's entry point."""
    launch("train", train)


if __name__ == "__main__":
    main()
