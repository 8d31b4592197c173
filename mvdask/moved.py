"""Lets pickles from earlier releases load, though they name modules that no longer exist."""

from __future__ import annotations

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Where a release kept a class, and where it is now, both under `mvdask`.
MOVED = {
    "portfolio.compression.Compression": "options.compression.Compression",
    "portfolio.options.Constraints": "options.mandate.Constraints",
    "portfolio.options.Estimates": "options.estimates.Estimates",
    "portfolio.options.Objective": "options.mandate.Objective",
    "stream.stored.fingerprint.Fingerprint": "sketches.fingerprint.Fingerprint",
    "stream.stored.fingerprint.Seal": "sketches.fingerprint.PartialChunkChecksum",
    "stream.stored.head.Head": "sketches.head.Head",
    "stream.stored.match.Mismatch": "sketches.match.Mismatch",
    "stream.stored.sketch.Sketch": "sketches.sketch.Sketch",
}


class MovedClassFinder:
    """Makes up a module that is gone, holding the classes that have moved out of it.

    It stands last in `sys.meta_path`, so Python asks it only after the ordinary import fails.
    """

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if any(f"mvdask.{old}".startswith(f"{name}.") for old in MOVED):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """None asks Python for an ordinary empty module."""

    def exec_module(self, module: ModuleType) -> None:
        for old, new in MOVED.items():
            old_module, _, old_name = f"mvdask.{old}".rpartition(".")
            if old_module == module.__name__:
                new_module, _, new_name = f"mvdask.{new}".rpartition(".")
                setattr(module, old_name, getattr(import_module(new_module), new_name))
