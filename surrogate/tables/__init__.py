"""Reading and writing of users' tables: CSV, TSV and workbooks."""

from surrogate.tables.reader import read_table
from surrogate.tables.table import Table

__all__ = ["Table", "read_table"]
