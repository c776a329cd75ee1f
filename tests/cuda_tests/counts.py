"""What can be counted of the kernels with no GPU. `python -m cuda_tests.counts` prints it.

A request is one instruction of one warp. It moves each 32-byte sector that a lane touches, and no
cache is modelled. The polyhedron's own tables do not count, since all points share them.
"""

import collections
import contextlib
import ctypes
import functools
import re
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from cuda_tests import emulator, fake_cupy, fake_device

from bench.problems import application
from bench.timing import print_header, print_row
from gpuproj import Polyhedron, Projector, _pipeline
from gpuproj._cuda import sources

SECTOR, WARP, MOST_ACCESSES = 32, 32, 2**22
COUNTING = (
    "-Wp,-fsanitize=thread",  # to the compiler alone, so that its library is not linked
    "--param=tsan-instrument-func-entry-exit=0",
    "-fno-threadsafe-statics",
)


class Traffic(NamedTuple):
    moved: int  # bytes, as is the next
    used: int
    threads: int
    shared_bytes: int


def sector_bytes(accesses):
    """The bytes that those rows of sectors.h move, and the bytes of them that are used."""
    if not len(accesses):
        return 0, 0
    block, thread, waits, instruction, *_ = accesses.T
    turns = accesses[order := np.lexsort((instruction, waits, thread, block))]
    is_first = np.r_[True, np.diff(turns[:, :4], axis=0).any(axis=1)]
    turn = np.arange(len(order)) - np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    turns[:, 1] //= WARP
    distinct = np.unique(np.c_[turn, turns], axis=0)
    offset, size = distinct[:, -2:].T
    ends = [np.c_[distinct[:, :-2], at // SECTOR] for at in (offset, offset + size - 1)]
    return SECTOR * len(np.unique(np.vstack(ends), axis=0)), int(size.sum())


@contextlib.contextmanager
def counting():
    """Gives CuPy's double, and a function from some work to the traffic of its kernels."""
    gpu, found, tables = fake_device.Gpu(), collections.defaultdict(lambda: Traffic(0, 0, 0, 0)), []
    room, run = np.empty((MOST_ACCESSES, 7), np.int64), emulator.Kernel.run
    hooks, build = Path(__file__).with_name("sectors.h").read_text(), emulator.build

    def counted(kernel, grid, threads, shared_bytes, *rest):
        own = [each for each in list(gpu.allocations.values()) if each not in tables]
        arrays = np.array([(each.data.ctypes.data, each.size) for each in own]).cumsum(axis=1)
        watch = kernel.library.watch
        watch.argtypes, watch.restype = [ctypes.c_longlong] * 4, ctypes.c_longlong
        watch(arrays.ctypes.data, len(own) * bool(tables), room.ctypes.data, len(room))
        run(kernel, grid, threads, shared_bytes, *rest)
        count = watch(0, 0, 0, 0)
        assert count < len(room)
        moved, used = np.add(found[kernel.name][:2], sector_bytes(room[:count])).tolist()
        found[kernel.name] = Traffic(moved, used, threads, shared_bytes)

    def traffic_of(work, inputs):
        work()
        brought = [each._allocation for each in inputs]
        tables[:] = [each for each in list(gpu.allocations.values()) if each not in brought]
        found.clear()
        work()
        tables.clear()
        return dict(found)

    def run_at_once(stream, what, work, arrays=()):
        work()  # while its scratch is still allocated

    modules = {each.__name__: each for each in fake_cupy.build(gpu)}
    with (
        mock.patch.dict(sys.modules, modules),
        mock.patch.object(fake_device.Stream, "enqueue", run_at_once),
        mock.patch.object(emulator.Kernel, "run", counted),
        mock.patch.object(emulator, "build", lambda code, own: build(code + hooks, own + COUNTING)),
    ):
        yield modules["cupy"], traffic_of


def masked_simplex(n, count, rng):
    return Polyhedron(np.ones((1, n)), 1, 1, 0), {"upper": 1.0 * (rng.random((count, n)) < 0.7)}


def own_matrices(count, rng):
    own = {"A": rng.normal(size=(count, 20, 10)), "row_upper": rng.random((count, 20))}
    return Polyhedron(np.ones((20, 10)), row_upper=1), own


CASES = {
    "masked simplex, 10": (128, functools.partial(masked_simplex, 10)),
    "masked simplex, 100": (16, functools.partial(masked_simplex, 100)),
    "masked simplex, 1,000": (8, functools.partial(masked_simplex, 1000)),
    "own 20 x 10 matrices": (16, own_matrices),
    "doubly stochastic, 16 x 16": (4, lambda count, rng: (application("birkhoff", 0.25), {})),
    "controller": (4, lambda count, rng: (application("trajectory", 0.2), {})),
}


def traffic_of_a_step(name):
    """Of a layer's two passes in float32, by kernel. And the bytes of its inputs and outputs."""
    count, draw = CASES[name]
    P, own = draw(count, rng := np.random.default_rng(0))
    (m, n), core = P.shape, _pipeline.core_of(Projector(P, "cuda"))
    with counting() as (cupy, traffic_of):
        arrays = own | dict(zip(("y", "force"), rng.normal(size=(2, count, n)), strict=True))
        given = {name: cupy.asarray(each, np.float32) for name, each in arrays.items()}
        places = tuple(map(given.get, ("row_lower", "row_upper", "lower", "upper", "A")))
        matrix = {"A": given["A"]} if "A" in given else {}

        def step():
            _, handed = _pipeline.project_for_layer(
                core, given["y"], None, places, _pipeline.RequestedOutputs()
            )
            moves, wanted = (None, given["force"], None, None), (True, False, False, False)
            return _pipeline.solve_faces(core, handed[-1], moves, matrix, wanted)

        found = traffic_of(step, given.values())
    # y and the call's own in. x, the multipliers, the ray, the error and the report out.
    return found, 4 * sum(each.size for each in own.values()) + count * (8 * n + 16 * m + 24)


@functools.cache
def registers():
    """Of each kernel on sm_80, with its static shared memory."""
    from cupy.cuda import nvrtc

    found = {}
    for name, real in sources.VARIANTS:
        program = nvrtc.createProgram(sources.source_of(name), f"{name}.cu", [], [])
        options = *sources.options_for(real), "-ftz=true", "-arch=sm_80", "--ptxas-options=-v"
        nvrtc.compileProgram(program, list(options))
        pattern = r"entry function '(\w+)'.*?Used (\d+) registers(?:[^\n]*?(\d+) bytes smem)?"
        for kernel, count, shared in re.findall(pattern, nvrtc.getProgramLog(program), re.S):
            found[kernel] = int(count), int(shared or 0)
    return found


def occupancy(kernel, traffic):
    """The share of an A100's 64 warps a multiprocessor."""
    (count, static), warps = registers()[kernel], traffic.threads // WARP
    by_registers = 4 * (16384 // (-(-count // 8) * 8 * WARP)) // warps
    by_memory = 164 * 1024 // (static + traffic.shared_bytes + 1024)
    return min(by_registers, by_memory, 32, 64 // warps) * warps / 64


if __name__ == "__main__":
    registers()
    print_header("case", "kernel", "moved, over inputs and outputs", "use of a sector", "occupancy")
    for case in CASES:
        kernels, needed = traffic_of_a_step(case)
        for kernel, each in kernels.items():
            shares = each.used / each.moved, occupancy(kernel, each)
            print_row(case, kernel, each.moved / needed, *(f"{share:.0%}" for share in shares))
