"""The search on a stream: online EM, whose components are reviewed on a reservoir of rows."""

from torch_pgmm.selection.streaming.search import StreamingSearch

__all__ = ["StreamingSearch"]
