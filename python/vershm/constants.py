"""Named values, and the types of common arguments."""

import enum
import os
from typing import Final, Literal, TypeAlias


class LockMode(enum.IntEnum):
    """How a transaction locks a key. The values are those of vershm.h."""

    OPTIMISTIC = 1
    """Counts as a read: the commit checks that the record has not changed."""
    OPTIMISTIC_FORCE_INCREMENT = 2
    """The same, and the commit raises the record's version."""
    PESSIMISTIC_READ = 3
    """Shared. It keeps writers out."""
    PESSIMISTIC_WRITE = 4
    """Exclusive. It keeps writers and other lockers out, but never a reader."""
    PESSIMISTIC_FORCE_INCREMENT = 5
    """Exclusive, and the commit raises the record's version."""


class Marker(enum.Enum):
    KEEP_EXPIRY = "KEEP_EXPIRY"
    MISSING = "MISSING"

    def __repr__(self) -> str:
        return self.name


KEEP_EXPIRY: Final = Marker.KEEP_EXPIRY
"""As a ttl: the expiry of the record that is replaced, if it has one."""

MISSING: Final = Marker.MISSING

Key: TypeAlias = str | bytes
Path: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]
Ttl: TypeAlias = float | None | Literal[Marker.KEEP_EXPIRY]
Evict: TypeAlias = bool | Literal["expiring"]
