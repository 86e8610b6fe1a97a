"""Run a command under Hydra, and turn a failure into one line and a non-zero exit."""

import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NoReturn

import hydra
import torch
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from tqdm import tqdm

from unfolded_bdd.cli.arguments import is_sweep, own_experiment, prepare
from unfolded_bdd.cli.labels import revealed
from unfolded_bdd.errors import InputError, require, require_count
from unfolded_bdd.evaluation.targets import make_importable
from unfolded_bdd.io.checkpoints import packaged

_SECTIONS = "options keys sounding capture trackers studies scenarios optimiser loss"
_NO_MEMORY = re.compile(r"allocate memory|out of memory|bad_alloc")  # as torch says it

Task = Callable[[dict[str, Any]], object]


def launch(name: str, task: Task) -> None:
    """Compose conf/`name`.yaml with the command line, and call `task` with it as a plain dict."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, in place of printing its own report

    if isinstance(sys.stdout, io.TextIOWrapper):  # a path may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    sweep = is_sweep(sys.argv)

    def job(config: DictConfig) -> None:
        # Caught here, an error gets no preamble from Hydra. A sweep's worker must pass it on.
        with nullcontext() if sweep else _one_line_errors(name):
            _run(task, config)

    with _one_line_errors(name):
        experiments = packaged("conf") / "experiment"
        sys.argv[1:] = [own_experiment(item, name, experiments) for item in prepare(sys.argv[1:])]
        hydra.main(str(packaged("conf")), name, version_base="1.3")(job)()


def _run(task: Task, config: DictConfig) -> None:
    plain = revealed(OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    make_importable(plain)
    for key, value in plain.items():
        section = isinstance(value, dict)
        require(
            section or key not in _SECTIONS.split(), f"{key} is a section: set {key}.NAME=VALUE"
        )
        require(value or key not in ("input", "output", "output_dir"), f"{key} must be a path")
    require_count("threads", plain["threads"], 1, 1024)
    torch.set_num_threads(plain["threads"])
    torch.set_flush_denormal(True)  # gradients through vanishing mixture weights are denormal
    task(plain)


@contextmanager
def _one_line_errors(name: str) -> Iterator[None]:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        tqdm.write(f"unfolded-bdd-{name}: warning: {message}", sys.stderr)

    try:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = show
                yield
        finally:
            print(end="", flush=True)
    except BrokenPipeError:  # the reader left, as in `--help | head`: end as SIGPIPE would
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit
        raise SystemExit(141) from None
    except KeyboardInterrupt:
        _fail(name, "interrupted", 130)
    except SystemExit as stop:
        if stop.code == 1 and isinstance(stop.__context__, KeyboardInterrupt):  # Lightning's way
            _fail(name, "interrupted", 130)
        raise
    except (InputError, HydraException, OmegaConfBaseException) as error:
        message = revealed(str(error) or str(error.__cause__))
        if isinstance(error, MissingMandatoryValue):
            message = f"{error.full_key}=... is required; see --help"
        for tail in ("Config search path", "full_key:", "To append to your config", "See https://"):
            message = message.partition(tail)[0]
        _fail(name, message, 2)
    except OSError as error:  # such as a full disk, under a library's own files
        _fail(name, f"{error.strerror or error}" + f": {error.filename}" * bool(error.filename), 2)
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            raise
        _fail(name, "out of memory; take fewer trials or blocks at a time", 2)


def _fail(name: str, message: str, status: int) -> NoReturn:
    print(f"unfolded-bdd-{name}: error: {' '.join(message.split())}", file=sys.stderr)
    raise SystemExit(status) from None
