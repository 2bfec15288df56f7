"""Tables on disk (text, Parquet, .npy, .xlsx, or a folder of them), read in blocks of rows."""

from .table import Block, Table

__all__ = ["Block", "Table"]
