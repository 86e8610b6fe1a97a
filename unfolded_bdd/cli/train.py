"""`unfolded-bdd-train`."""

import os
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from unfolded_bdd.cli.launch import launch


def train(config: dict[str, Any]) -> None:
    """Train as conf/train.yaml describes."""
    from unfolded_bdd.training.run import train as run  # keeps --help free of Lightning's import

    # DDP starts its other ranks later, and they must arrive at the same dated folder.
    os.environ["UNFOLDED_BDD_RUN"] = config["output_dir"]
    if HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN:
        config["output_dir"] = os.path.join(config["output_dir"], str(HydraConfig.get().job.num))
    run(config)


def main() -> None:
    """The command's entry point."""
    launch("train", train)


if __name__ == "__main__":
    main()
