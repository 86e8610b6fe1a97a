"""`unfolded-bdd-evaluate`."""

import os
import sys
from typing import Any

from unfolded_bdd.cli.launch import launch


def evaluate(config: dict[str, Any]) -> None:
    """Run the experiment that conf/evaluate.yaml describes."""
    from unfolded_bdd.evaluation.sweep import evaluate as run  # keeps --help free of Lightning

    sys.path.append(os.getcwd())  # so that a `_target_` may name a module in the working folder
    run(config)


def main() -> None:
    """The command's entry point."""
    launch("evaluate", evaluate)


if __name__ == "__main__":
    main()
