"""What outlasts the controller: one SQLite file."""

from controller.store.file import Table
from controller.store.store import Store

__all__ = ["Store", "Table"]
