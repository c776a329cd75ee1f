"""Builds CUDA source against emulator.h, and launches its kernels on NumPy arrays."""

import ctypes
import fcntl
import functools
import hashlib
import os
import re
import subprocess
from pathlib import Path

import numpy as np

from gpuproj._cuda.structs import pointer_places

HEADER = Path(__file__).with_suffix(".h")
FOLDER = HEADER.parents[2] / "build" / "emulated"
KERNEL = r'^(?:GPUPROJ_\w*KERNEL|extern "C" __global__ void)'
IS_SANITIZED = "libasan" in os.environ.get("LD_PRELOAD", "")


@functools.cache
def build(code, options):
    kernels = re.findall(rf"{KERNEL} (\w+)\(", code, re.M)
    text = HEADER.read_text().replace("#pragma once", "") + code
    text += "".join(f"EXPORT_KERNEL({kernel})\n" for kernel in kernels)
    flags = [
        *(option for option in options if option != "-default-device"),
        "-shared",
        "-fPIC",
        "-fno-gnu-unique",
        "-fno-strict-aliasing",
        "-U_FORTIFY_SOURCE",
        "-Wl,-Bsymbolic",
    ]
    flags += ["-Wall", "-Wextra", "-Werror", "-Wno-unknown-pragmas", "-Wno-unused-function"]
    flags += (
        ["-Og", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        if IS_SANITIZED
        else ["-O1"]
    )
    library = FOLDER / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:20]}.so"
    FOLDER.mkdir(parents=True, exist_ok=True)
    with library.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # another worker may be building it
        if not library.exists():
            command = ["g++", "-xc++", "-", "-o", draft := library.with_suffix(".part"), *flags]
            plain = os.environ | {"LD_PRELOAD": ""}
            done = subprocess.run(command, input=text, text=True, capture_output=True, env=plain)
            assert done.returncode == 0, done.stderr[:3000]
            draft.replace(library)
    return ctypes.CDLL(str(library))


class Kernel:
    def __init__(self, code, options, name):
        self.library = library = build(code, options)
        self.name = name
        describe = getattr(library, f"signature_of_{name}")
        describe.restype = ctypes.c_char_p
        self.parameters = describe().decode().split()
        declared = re.search(rf"{KERNEL} {name}\((.*?)\)", code, re.M | re.S)[1]
        self._types = [
            each.split()[0] for each in declared.replace("GPUPROJ_IN_PLACE", "").split(",")
        ]
        self._launch = getattr(library, f"launch_{name}")
        self._launch.restype = ctypes.c_bool
        self._launch.argtypes = [ctypes.c_void_p] * 2

    def prepare(self, grid, block, arguments, shared_mem=0):
        """Checks a launch, and returns the function that runs it in a given thread order."""
        found = list(map(describe, arguments))
        if found != self.parameters:
            raise TypeError(f"{self.name} takes {self.parameters}, not {found}")
        values = [
            np.array(argument.ctypes.data if kind[0] == "*" else argument)
            for argument, kind in zip(arguments, found, strict=True)
        ]
        places = np.array([value.ctypes.data for value in values])

        def run(is_reversed, keep_alive=(arguments, values)):
            self.run(grid, block[0], shared_mem, places.ctypes.data, is_reversed)

        return run

    def pointers_in(self, values):
        """Those within the structs, of the bytes of a launch's arguments."""
        for kind, value in zip(self._types, values, strict=True):
            for offset in pointer_places(kind):
                if address := int.from_bytes(bytes(value)[offset : offset + 8], "little"):
                    yield address

    def run(self, grid, threads, shared_mem, parameters, is_reversed=False):
        """`parameters` is the address of a pointer to each, as CUDA takes them."""
        shape = np.array([*(*grid, 1)[:2], threads, shared_mem, is_reversed], np.int32)
        assert shape[0] > 0
        assert 0 < shape[1] < 2**16
        assert threads in range(32, 257, 32)
        if not self._launch(shape.tobytes(), parameters):
            raise RuntimeError(f"the threads of {self.name} diverged, or a shuffle's mask is wrong")


def describe(argument):
    if not isinstance(argument, np.ndarray | np.generic):
        return f"Python's {type(argument).__name__}"
    is_pointer = isinstance(argument, np.ndarray) and argument.dtype.kind != "V"
    assert not is_pointer or argument.flags.c_contiguous, "a pointer ignores strides"
    return "*" * is_pointer + argument.dtype.str[1:]
