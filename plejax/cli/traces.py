"""A cache of lowered programs. JAX's own holds machine code, but traces and lowers to find its key."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib

import plejax
from plejax import io
from plejax.core.blur import WeightedBlur
from plejax.core.compiling import quick_jit
from plejax.core.noise import Whitening
from plejax.functional.programs import Compiled
from plejax.functional.steps import Restored
from plejax.functional.whitening import WhitenedTile
from plejax.pipeline.cache import TRACE_SUFFIX

for _tuple in (Restored, plejax.Mixture, Whitening, WhitenedTile):
    jax.export.register_namedtuple_serialization(_tuple, serialized_name=f"plejax.{_tuple.__name__}")
jax.export.register_pytree_node_serialization(
    WeightedBlur,
    serialized_name="plejax.WeightedBlur",
    serialize_auxdata=lambda _: b"",  # It has no static fields.
    deserialize_auxdata=lambda _: (),
)


class Traces:
    """A `programs.Store` that runs stages from their exported form.

    Each file in `folder` holds a SHA-256 checksum, and then an exported program.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # An edited or upgraded plejax must not find the old programs.
        files = sorted(Path(plejax.__file__).parent.rglob("*.py"))
        sources = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
        self._salt = sources, jax.__version__, jaxlib.__version__, jax.default_backend(), jax.enable_x64.value

    def __call__(self, key: Any, stage: Compiled, arguments: tuple[Any, ...]) -> Compiled:
        leaves, structure = jax.tree.flatten(arguments)
        flat = jax.jit(lambda *leaves: stage(*jax.tree.unflatten(structure, leaves)))
        if (stored := self._exported(key, flat, leaves)) is None:
            return stage
        exported = quick_jit(stored.call)
        return lambda *arguments: exported(*jax.tree.leaves(arguments))

    def _exported(self, key: Any, flat: Any, leaves: list[Any]) -> Any:
        digest = hashlib.sha256(repr((key, self._salt)).encode()).hexdigest()
        path = self._folder / f"{key[0]}-{digest}{TRACE_SUFFIX}"
        with suppress(OSError):
            stored = path.read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return jax.export.deserialize(bytearray(stored[32:]))
        lowered = jax.export.export(flat)(*leaves)
        try:
            data = lowered.serialize()
        except ValueError:  # The result is of a type that is not registered above.
            return None
        with suppress(io.FileError):
            io.write_bytes(path, hashlib.sha256(data).digest() + data, overwrite=True)
        # The deserialised copy is used, so that this run and the next have the same key in JAX's cache.
        return jax.export.deserialize(data)
