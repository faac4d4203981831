"""Reading and writing users' tables."""

from surrogate.tables.reader import Table, read_table

__all__ = ["Table", "read_table"]
