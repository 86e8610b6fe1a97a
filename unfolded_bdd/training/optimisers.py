"""An optimiser for small networks that may hold any shape of weight."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn


class MuonAndAdam(torch.optim.Optimizer):
    """Muon for the matrices, which are all that it takes, and Adam for the other weights."""

    def __init__(self, weights: Iterable[nn.Parameter], lr: float) -> None:
        super().__init__(weights := list(weights), {"lr": lr})
        self.members: list[torch.optim.Optimizer] = []
        if matrices := [x for x in weights if x.dim() == 2 and not x.is_complex()]:
            like_adam: dict[str, Any] = {"weight_decay": 0, "adjust_lr_fn": "match_rms_adamw"}
            self.members.append(torch.optim.Muon(matrices, momentum=0.9, **like_adam))
        if others := [x for x in weights if x.dim() != 2 or x.is_complex()]:
            self.members.append(torch.optim.Adam(others, betas=(0.9, 0.99)))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure and closure()
        for member in self.members:  # they keep their state in this one's, which is saved
            member.state, member.param_groups[0]["lr"] = self.state, self.param_groups[0]["lr"]
            member.step()
        return loss
