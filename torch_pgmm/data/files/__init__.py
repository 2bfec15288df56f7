"""Tables on disk (text, Parquet, .npy, workbooks, or a folder of them), read in blocks of rows."""

from .table import Block, Shard, Table, block_rows

__all__ = ["Block", "Shard", "Table", "block_rows"]
