"""Builds CUDA source against emulator.h, and launches its kernels on NumPy arrays."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_suffix(".h")
FOLDER = HEADER.parents[2] / "build" / "emulated"
IS_SANITIZED = "libasan" in os.environ.get("LD_PRELOAD", "")


@functools.cache
def build(code, options):
    kernels = re.findall(r"__global__ void\s+(?:__launch_bounds__\([\w, ]+\)\s+)?(\w+)\(", code)
    text = HEADER.read_text().replace("#pragma once", "") + code
    text += "".join(f"EXPORT_KERNEL({kernel})\n" for kernel in kernels)
    flags = [
        *options,
        "-shared",
        "-fPIC",
        "-fno-gnu-unique",
        "-fno-strict-aliasing",
        "-U_FORTIFY_SOURCE",
        "-Wl,-Bsymbolic",
    ]
    flags += ["-Wall", "-Wextra", "-Werror", "-Wno-unknown-pragmas", "-Wno-unused-function"]
    flags += (
        ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        if IS_SANITIZED
        else ["-O2"]
    )
    library = FOLDER / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:20]}.so"
    if not library.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        draft = library.with_suffix(f".{os.getpid()}")
        command = ["g++", "-xc++", "-", "-o", draft, *flags]
        plain = os.environ | {"LD_PRELOAD": ""}
        done = subprocess.run(command, input=text, text=True, capture_output=True, env=plain)
        assert done.returncode == 0, done.stderr[:3000]
        draft.replace(library)
    return ctypes.CDLL(str(library))


class Kernel:
    def __init__(self, code, options, name):
        library, self.name = build(code, options), name
        describe = getattr(library, f"signature_of_{name}")
        describe.restype = ctypes.c_char_p
        self.parameters = describe().decode().split()
        self._launch = getattr(library, f"launch_{name}")
        self._launch.restype = ctypes.c_bool
        self._launch.argtypes = [ctypes.c_void_p] * 2

    def prepare(self, grid, block, arguments, shared_mem=0):
        """Checks a launch, and returns the function that runs it in a given thread order."""
        assert 0 < grid[0] < 2**31
        assert 0 < (*grid, 1)[1] < 2**16
        assert block[0] in range(32, 1025, 32)
        assert shared_mem <= 48 * 1024
        found = [
            "*" * isinstance(argument, np.ndarray) + argument.dtype.str[1:]
            if isinstance(argument, np.ndarray | np.generic)
            else f"Python's {type(argument).__name__}"
            for argument in arguments
        ]
        if found != self.parameters:
            raise TypeError(f"{self.name} takes {self.parameters}, not {found}")
        words = []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                assert argument.flags.c_contiguous, "a pointer ignores strides"
                argument = np.int64(argument.ctypes.data)
            words.append(argument.tobytes().ljust(8, b"\0"))

        def run(is_reversed, keep_alive=arguments):
            shape = np.array([*(*grid, 1)[:2], block[0], shared_mem, is_reversed], np.int32)
            if not self._launch(shape.tobytes(), b"".join(words)):
                raise RuntimeError(f"the threads of {self.name} diverged at a barrier")

        return run
