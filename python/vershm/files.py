"""Making a store's file: the options for that, and the calls that need no open store."""

import operator
import os
import re

from . import _native
from .constants import Evict, Path
from .errors import InvalidError

_SIZE = re.compile(r"(\d+(?:\.\d+)?) ?(?:([KMGT])(?:i?B)?|B?)", re.IGNORECASE | re.ASCII)


def size_in_bytes(size: int | str | None) -> int:
    """Read a max_size. 0 is the format's limit."""
    if isinstance(size, str):
        match = _SIZE.fullmatch(size.strip())
        if not match:
            raise InvalidError(f"max_size must be a number of bytes, or like '64M', not {size!r}")
        return size_in_bytes(
            int(float(match[1]) * 1024 ** " KMGT".index((match[2] or " ").upper()))
        )
    count = 0 if size is None else operator.index(size)
    if count < 0:
        raise InvalidError(f"max_size cannot be negative: {size!r}")
    return min(count, 2**63)


def pack_options(
    flags: int, max_size: int | str | None, mode: int, evict: Evict | None, ordered: bool | None
) -> tuple[int, int, int]:
    """Check the options, and give them the form that the extension takes."""
    kinds = {
        None: 0,
        False: _native.NO_EVICT,
        True: _native.EVICT,
        "expiring": _native.EVICT_EXPIRING,
    }
    if evict not in kinds:
        raise InvalidError(f"evict must be False, True or 'expiring', not {evict!r}")
    orders = {None: 0, False: _native.UNORDERED, True: _native.ORDERED}
    if ordered not in orders:
        raise InvalidError(f"ordered must be False or True, not {ordered!r}")
    if not 0 <= operator.index(mode) <= 0o777:
        raise InvalidError(f"mode must be permissions such as 0o660, not {mode!r}")
    return flags | kinds[evict] | orders[ordered], size_in_bytes(max_size), mode


def restore(
    backup: Path,
    path: Path,
    *,
    max_size: int | str | None = None,
    mode: int = 0o600,
    evict: Evict | None = None,
    ordered: bool | None = None,
) -> None:
    """Create a store at path from a file that Store.backup() wrote.

    The new store evicts and is ordered as the original, unless `evict` or `ordered` says otherwise.
    """
    options = pack_options(0, max_size, mode, evict, ordered)
    _native.restore(os.fsencode(backup), os.fsencode(path), options)


def convert(
    path: Path,
    *,
    max_size: int | str | None = None,
    evict: Evict | None = None,
    ordered: bool | None = None,
) -> None:
    """Rewrite a store in the present format, perhaps with another max_size, eviction or order.

    Its records stay. Raise LockTimeoutError if anybody has it open for writing.
    """
    _native.convert(os.fsencode(path), pack_options(0, max_size, 0o600, evict, ordered))
