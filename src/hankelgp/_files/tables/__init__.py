"""Tables as people save them: the one reader, and the writer that adds columns to them."""

from .options import ReadOptions, TableWarning
from .parts import Block, Part, Tally
from .table import Columns, Table, open_table
from .writer import check_table_path, write_extended, write_frames

__all__ = [
    "Block",
    "Columns",
    "Part",
    "ReadOptions",
    "Table",
    "TableWarning",
    "Tally",
    "check_table_path",
    "open_table",
    "write_extended",
    "write_frames",
]
