"""Settings that make the command's process start sooner. A library may not make them for its caller."""

import gc
import importlib
import os

# Without unrolled loops, XLA compiles for a CPU about a fifth sooner, and the code is as fast. This option
# can be given only to a whole process, so it is left out if the user has set `XLA_FLAGS`.
_XLA_FLAGS = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling"
# Garbage is collected after this many new objects. Tracing makes very many, and few of them are garbage.
_COLLECTION_THRESHOLD = 50_000


def prepare_process() -> None:
    """Make these settings, and import JAX and the tasks.

    The command calls this as late as it can, so that usage errors appear at once.
    """
    os.environ.setdefault("XLA_FLAGS", _XLA_FLAGS)
    # The garbage collector is paused meanwhile, and `freeze` keeps it from scanning these objects later.
    gc.disable()
    importlib.import_module("plejax.pipeline.tasks")
    gc.freeze()
    gc.set_threshold(_COLLECTION_THRESHOLD)
    gc.enable()
    import jax

    # Otherwise JAX records a traceback for each operation that it traces.
    jax.config.update("jax_traceback_in_locations_limit", 0)
