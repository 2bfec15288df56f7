"""A mixture as a layer: it finds its count online, at an even cost for each batch and with no rows kept."""

from torch_pgmm.head.module import DensityHead

__all__ = ["DensityHead"]
