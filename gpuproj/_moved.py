"""The private paths that pickles of release 0.1 name, and where those names are now."""

import functools
import importlib
import sys
import types

_HOMES = {
    "_polyhedron": "gpuproj",
    "_projector": "gpuproj",
    "_result": "gpuproj",
    "_status": "gpuproj",
    "_stats": "gpuproj._call.stats",
    "_sets.active_set": "gpuproj.sets",
    "_sets.shapes": "gpuproj.sets",
    "_svm.kernel": "gpuproj.svm._kernel",
}


def _look_up(home: str, name: str) -> object:
    if name.startswith("_") or not (name[0].isupper() or name == "project"):
        raise AttributeError(name)  # tools that scan sys.modules must not cause imports
    return getattr(importlib.import_module(home), name)


def register_old_paths() -> None:
    for path, home in _HOMES.items():
        module = sys.modules[f"gpuproj.{path}"] = types.ModuleType(f"gpuproj.{path}")
        vars(module)["__getattr__"] = functools.partial(_look_up, home)
