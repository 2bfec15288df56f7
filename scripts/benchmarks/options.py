"""What every measurement of a run shares."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    device: str
    threads: int
    quick: bool
    patience: float
    torch_alone: bool = False

    @property
    def times_torch_alone(self) -> bool:
        """Whether to measure once more with PGMM_FUSED=0. Only a CPU has the compiled kernel."""
        return self.device == "cpu" and self.torch_alone
