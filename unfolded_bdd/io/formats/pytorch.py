"""Files of `torch.save` that hold tensors, in dicts and lists."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from unfolded_bdd.io.formats.stored import Node, Stored, cells, in_memory, unusable


def torch_arrays(content: Any) -> Node:
    """What was loaded, as a tree. A list of equal-sized tensors is one array."""
    if isinstance(content, Mapping):
        return {str(key): torch_arrays(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return cells([torch_arrays(item) for item in content], [len(content)])
    if not isinstance(content, torch.Tensor):
        return in_memory(np.asarray(content)) if content is not None else {}
    if content.is_meta or content.is_quantized or content.is_nested:
        return unusable("is not a plain tensor")
    target = content.dtype
    if (content.is_floating_point() or content.is_complex()) and target.to_real().itemsize < 4:
        target = torch.complex64 if content.is_complex() else torch.float32  # NumPy lacks some
    dtype = torch.empty(0, dtype=target).numpy().dtype
    return Stored(
        tuple(content.shape), dtype, lambda: content.to_dense().to(target).numpy(force=True)
    )
