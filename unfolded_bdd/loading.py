"""`load_tracker`: a method's name, and perhaps a checkpoint, to a tracker that is ready to run."""

from typing import Any

from unfolded_bdd.errors import require, require_choice
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.io.checkpoints import restore_tracker, shipped_checkpoint, with_fusion
from unfolded_bdd.io.files import PathLike
from unfolded_bdd.runtime.compiled import compile_tracker
from unfolded_bdd.trackers.registry import ALL_METHODS, build_tracker


def load_tracker(
    method: str,
    checkpoint: PathLike | None = None,
    compile: bool = False,
    *,
    trained: bool = True,
    **options: Any,
) -> Tracker:
    """Build a tracker with frozen weights.

    Args:
        method: a name from docs/interface.md, such as "unfolded" or "bdd_vamp_em".
        checkpoint: for a trained method, a file to use in place of the shipped one.
        compile: run `wideband`, `compact`, `adaptive` or `unfolded` as graphs. Others warn.
        trained: False gives such a method as it is before training.
        options: the method's options, which override those of the checkpoint; and your own parts,
            as in `denoiser=Mine()`. Those are not copied, and get the checkpoint's weights.

    Raises:
        InputError: for an unknown method or option, or a checkpoint that cannot be used.
    """
    require_choice("method", method, ALL_METHODS)
    for name, flag in (("compile", compile), ("trained", trained)):
        require_choice(name, flag, (True, False))
    fitting = "unfolded-bdd-train model=site data=file data.path=FILE"
    fitted = method != "site" or (checkpoint and trained)
    require(fitted, f"site needs the checkpoint of a fitted prior, which `{fitting}` writes")
    if ALL_METHODS[method].trainable and trained:
        path = checkpoint or shipped_checkpoint(method, options)
        tracker = restore_tracker(path, method, options, as_start=not checkpoint)
    else:
        require(
            checkpoint is None, f"{'' if trained else 'untrained '}{method} takes no checkpoint"
        )
        tracker = build_tracker(method, options)
    (with_fusion(tracker) if trained else tracker).eval().requires_grad_(False)
    if compile:
        compile_tracker(tracker)
    return tracker
