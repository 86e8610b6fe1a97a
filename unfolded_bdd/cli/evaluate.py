"""`unfolded-bdd-evaluate`."""

import os
import re
import sys
from functools import partial
from typing import Any

from hydra.core.hydra_config import HydraConfig

from unfolded_bdd.cli.arguments import is_sweep
from unfolded_bdd.cli.labels import revealed
from unfolded_bdd.cli.launch import launch

# Hydra's ways to give a key several values: a comma outside brackets and quotes, or a function.
_ENCLOSED = re.compile(r"""\[[^][]*\]|\{[^{}]*\}|"[^"]*"|'[^']*'""")
_SEVERAL = re.compile(r",|^(range|choice|glob|sort|shuffle)\(")


def evaluate(config: dict[str, Any], swept: tuple[str, ...] = ()) -> None:
    """Run the experiment that conf/evaluate.yaml describes, in a folder per value of `swept`."""
    from unfolded_bdd.evaluation.sweep import evaluate as run  # keeps --help free of Lightning

    if swept:
        given = (item.lstrip("+") for item in HydraConfig.get().overrides.task)
        name = ",".join(item for item in given if item.partition("=")[0] in swept)
        name = re.sub(r"[^\w.,=+-]+", "_", revealed(name).replace("'", ""))
        config["output_dir"] = os.path.join(config["output_dir"], name)
    run(config)


def swept_keys(arguments: list[str]) -> tuple[str, ...]:
    """The keys of a Hydra sweep whose jobs would otherwise write over each other's report."""
    given = dict(item.lstrip("+").partition("=")[::2] for item in arguments)
    keys = {key for key, value in given.items() if _has_several(value)} - {"shard"}
    folder = given.get("output_dir")
    if folder is None:
        keys -= {"experiment"}  # each has a folder of its own
    elif "output_dir" in keys or "${" in folder:  # the user has seen to it
        keys = set()
    return tuple(keys) if is_sweep(arguments) else ()


def _has_several(value: str) -> bool:
    while (bare := _ENCLOSED.sub("", value)) != value:
        value = bare
    return bool(_SEVERAL.search(value))


def main() -> None:
    """The command's entry point."""
    launch("evaluate", partial(evaluate, swept=swept_keys(sys.argv[1:])))


if __name__ == "__main__":
    main()
