"""The keywords that `fit` and `select` share."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch

from torch_pgmm.buffers import Snapshot, snapshot_of
from torch_pgmm.density.covariance import STRUCTURES
from torch_pgmm.density.penalties import PENALTIES
from torch_pgmm.em.start import LLOYD_ROUNDS
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.runtime.checks import MISSING_MODES, check_choice, check_count, check_number, check_shrinkage
from torch_pgmm.selection.plan import Rules

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Settings:
    covariance: str | None = None
    rank: int | None = None
    penalty: str = "log"
    sample_weight: Any = None
    batch_size: int | None = None
    max_epochs: int | None = None
    tol: float | None = None
    init: str | PenalizedGMM = "kmeans"
    missing: str | None = None
    min_variance: Any = None
    shrinkage: bool | None = None
    exact: bool = False
    seed: int | None = 0
    device: torch.device | str | None = None
    distributed: bool = True
    checkpoint: PathLike | None = None
    checkpoint_seconds: float = 30.0
    log_dir: PathLike | None = None
    trainer: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.covariance not in (None, "diagonal"):
            check_choice("covariance", self.covariance, (*STRUCTURES, "auto"))
        check_shrinkage(self.shrinkage)
        check_choice("penalty", self.penalty, PENALTIES)
        check_number("checkpoint_seconds", self.checkpoint_seconds)
        if not isinstance(self.init, PenalizedGMM):
            check_choice("init", self.init, LLOYD_ROUNDS)
        if self.missing is not None:
            check_choice("missing", self.missing, MISSING_MODES)
        if self.tol is not None:
            check_number("tol", self.tol)
        for name, minimum in (("batch_size", 1), ("max_epochs", 1), ("seed", 0)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), minimum)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        """The settings among a function's arguments."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    @property
    def start(self) -> Snapshot | None:
        return snapshot_of(self.init).without_background() if isinstance(self.init, PenalizedGMM) else None

    @property
    def structure(self) -> str:
        """As a checkpoint records it."""
        return self.covariance or "full"

    @property
    def asked(self) -> tuple[str | None, int | None]:
        """The covariance structure and the rank that are asked for, by name or by the model to start from."""
        name = "diag" if self.covariance == "diagonal" else self.covariance
        if not isinstance(self.init, PenalizedGMM):
            return name or (None if self.rank is None else "full"), self.rank
        if name in (None, self.init.covariance):
            return self.init.covariance, self.init.rank if self.rank is None else self.rank
        return name, self.rank

    @property
    def init_method(self) -> str:
        return self.init if isinstance(self.init, str) else "kmeans"

    def rules(self, criterion: str, max_components: int | None) -> Rules:
        covariance, rank = self.asked
        shared = {name: getattr(self, name) for name in ("penalty", "exact", "min_variance", "shrinkage")}
        return Rules(
            criterion, max_components=max_components, init=self.init_method, covariance=covariance, rank=rank, **shared
        )
