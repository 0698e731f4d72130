"""The one reader of tables, as people and spreadsheets save them."""

from tpm.table.columns import Column
from tpm.table.reader import Row, Table

__all__ = ["Column", "Row", "Table"]
