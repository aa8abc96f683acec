"""A record store in shared memory for the processes of one Linux host.

    with vershm.open("/dev/shm/shop", codec="json") as db:
        db["book/1"] = {"title": "Draft"}
        db.add("visits")

Every process that opens the path sees the same records. Killing or freezing one never tears a
record, loses a committed write or leaves the store stuck. For asyncio, see vershm.aio.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._native import MAX_KEY_SIZE, MAX_VALUE_SIZE, VERSION, Record
from .codec import Codec
from .constants import KEEP_EXPIRY, LockMode
from .errors import (
    ClosedError,
    ConflictError,
    CorruptError,
    DeadlockError,
    Error,
    FullError,
    IncompatibleError,
    InvalidError,
    LockTimeoutError,
    NotIntegerError,
    OutOfRangeError,
    ReadOnlyError,
    StaleError,
)
from .files import convert, restore
from .queue import Job, Queue
from .store import Store, open
from .transaction import Lock, Transaction

if TYPE_CHECKING:
    from . import aio
    from .memo import memoize

__version__ = VERSION

__all__ = [
    "KEEP_EXPIRY",
    "MAX_KEY_SIZE",
    "MAX_VALUE_SIZE",
    "ClosedError",
    "Codec",
    "ConflictError",
    "CorruptError",
    "DeadlockError",
    "Error",
    "FullError",
    "IncompatibleError",
    "InvalidError",
    "Job",
    "Lock",
    "LockMode",
    "LockTimeoutError",
    "NotIntegerError",
    "OutOfRangeError",
    "Queue",
    "ReadOnlyError",
    "Record",
    "StaleError",
    "Store",
    "Transaction",
    "aio",
    "convert",
    "memoize",
    "open",
    "restore",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Import the parts that need asyncio, which is slow to load, when they are first used."""
        if name == "aio":
            return importlib.import_module(".aio", __name__)
        if name == "memoize":
            return importlib.import_module(".memo", __name__).memoize
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
