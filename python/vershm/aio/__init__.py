"""The store for asyncio.

    db = vershm.aio.open("/dev/shm/shop")
    async with db.lock("nightly"):
        await db.put("report", b"...")

Many tasks on one thread can hold transactions and locks at once, and one that waits holds up no
other. A call that need not wait runs at once, and does not yield to the loop.
"""

from .queue import Job, Queue
from .scan import Scan
from .store import Store, open
from .transaction import Lock, Transaction

__all__ = ["Job", "Lock", "Queue", "Scan", "Store", "Transaction", "open"]
