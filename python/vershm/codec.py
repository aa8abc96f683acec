"""How a store turns values into bytes, and back."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

from . import _native
from .errors import InvalidError


class Codec(Protocol):
    """Any object or module with these two functions can be a store's codec."""

    def dumps(self, value: Any, /) -> bytes | str:
        """Return the bytes to store. A str is stored as UTF-8."""

    def loads(self, data: bytes, /) -> Any:
        """Return the value that was stored as these bytes."""


CodecChoice: TypeAlias = Literal["bytes", "text", "json", "pickle"] | Codec

_UNPICKLERS = {"pickle", "_pickle", "cloudpickle", "dill"}


class Coding(NamedTuple):
    """A codec as the extension takes it."""

    kind: int
    dumps: Callable[[Any], bytes | str] | None = None
    loads: Callable[[bytes], Any] | None = None

    @property
    def unpickles(self) -> bool:
        """Whether it is known to. Nobody can tell what a function of the user's does."""
        return str(getattr(self.loads, "__module__", "")).partition(".")[0] in _UNPICKLERS


class ModuleCodec:
    """Stands for a module that is a codec when its store is pickled, since a module cannot be."""

    def __init__(self, module: ModuleType) -> None:
        self._name = module.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self._name,)


def resolve(codec: CodecChoice) -> Coding:
    """Find what the argument `codec` stands for."""
    if not isinstance(codec, str):
        if not all(callable(getattr(codec, name, None)) for name in ("dumps", "loads")):
            raise TypeError(f"a codec needs the functions dumps and loads: {codec!r}")
        return Coding(_native.CODEC_CALLS, codec.dumps, codec.loads)
    if codec == "bytes":
        return Coding(_native.CODEC_BYTES)
    if codec == "text":
        return Coding(_native.CODEC_TEXT)
    if codec == "json":
        import json

        # NaN is no JSON, and the command and the gateway could not read it.
        encoder = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        return Coding(_native.CODEC_CALLS, encoder.encode, json.loads)
    if codec == "pickle":
        import pickle

        return Coding(_native.CODEC_PICKLE, pickle.dumps, pickle.loads)
    raise InvalidError(f"there is no codec {codec!r}: use 'bytes', 'text', 'json' or 'pickle'")
