"""A stand-in for CUDA's runtime and driver, on which the real CuPy runs with no GPU.

Device memory is host memory, and gpuproj's kernels go to the emulator. CuPy's own kernels do
nothing, but its checks of types and shapes run, and so do its pools. `install` must come before
`import cupy`, in a process that then ends by `os._exit`.
"""

import collections
import ctypes
import itertools
import os
import traceback

from cuda_tests import emulator

calls = collections.Counter()
_libc, _handles, _objects, _callbacks = ctypes.CDLL(None), itertools.count(1000), {}, []
_libc.malloc.restype, _libc.malloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t]
_capturing = {}
# By their numbers in cudaDeviceAttr: the compute capability, and the shared memory to opt in to.
_ATTRIBUTES = {75: 8, 76: 0, 97: 99 * 1024}
_TYPES = {
    "PyObject *": ctypes.py_object,
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "float": ctypes.c_float,
}


def _handle(value=None):
    _objects[number := next(_handles)] = value
    return number


def _allocate(size, *_):
    # What CuPy's idle kernels leave unwritten then reads as small positive numbers.
    return ctypes.memset(_libc.malloc(size), 0x3F, size)


def _copy(to, source, size, *_):
    ctypes.memmove(to, source, size)


def _fill(to, value, size, *_):
    ctypes.memset(to, value, size)


def _get_function(module, name):
    source = _objects[module]
    return _handle(emulator.Kernel(*source, name) if source else None)


def _launch(function, *arguments):
    if not (kernel := _objects[function]):
        return
    grid, threads, (shared, stream, parameters) = arguments[:2], arguments[3], arguments[6:9]
    assert shared <= _objects.get(("shared", function), 48 * 1024)
    places = (ctypes.c_void_p * len(kernel.parameters)).from_address(parameters)
    sizes = [8 if kind[0] == "*" else int(kind[1:]) for kind in kernel.parameters]
    values = [
        ctypes.create_string_buffer(ctypes.string_at(*each))
        for each in zip(places, sizes, strict=True)
    ]

    def run():
        copied = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        kernel.run(grid, threads, shared, copied)

    _capturing[stream].append(run) if stream in _capturing else run()


def _launch_graph(graph, stream):
    for run in _objects[graph]:
        run()


def _nothing(*_):
    pass


_RUNTIME = {
    **dict.fromkeys(("malloc", "hostAlloc"), _allocate),
    **dict.fromkeys(("memcpy", "memcpyAsync"), _copy),
    **dict.fromkeys(("memset", "memsetAsync"), _fill),
    **dict.fromkeys(
        ("streamCreate", "streamCreateWithFlags", "streamCreateWithPriority"), lambda *_: _handle()
    ),
    **dict.fromkeys(("eventCreate", "eventCreateWithFlags"), lambda *_: _handle()),
    **dict.fromkeys(
        ("free", "freeHost", "setDevice", "_ensure_context", "deviceSynchronize"), _nothing
    ),
    **dict.fromkeys(("streamSynchronize", "streamWaitEvent", "streamDestroy"), _nothing),
    **dict.fromkeys(("eventRecord", "eventSynchronize", "eventDestroy"), _nothing),
    **dict.fromkeys(("graphDestroy", "graphExecDestroy"), _nothing),
    **dict.fromkeys(
        ("getDevice", "pointerGetMemoryType", "eventQuery", "streamQuery"), lambda *_: 0
    ),
    **dict.fromkeys(("driverGetVersion", "runtimeGetVersion"), lambda: 12080),
    "getDeviceCount": lambda: 1,
    "deviceGetAttribute": lambda attribute, device: _ATTRIBUTES.get(attribute, 32),
    "getDeviceProperties": lambda device: {
        "name": b"Stand-in",
        "major": 8,
        "minor": 0,
        "totalGlobalMem": 2**32,
    },
    "memGetInfo": lambda: (2**32, 2**32),
    "eventElapsedTime": lambda start, end: float(end - start),
    "streamIsCapturing": lambda stream: stream in _capturing,
    "streamBeginCapture": lambda stream, *_: _capturing.update({stream: []}),
    "streamEndCapture": lambda stream: _handle(_capturing.pop(stream)),
    "graphInstantiate": lambda graph: graph,
    "graphLaunch": _launch_graph,
}
_DRIVER = {
    "moduleLoadData": int,
    "moduleUnload": _nothing,
    "moduleGetFunction": _get_function,
    "funcSetAttribute": lambda function, _, size: _objects.update({("shared", function): size}),
    "funcGetAttribute": lambda *_: 256,
    "launchKernel": _launch,
}


def _replace(module, name, function):
    api, capsule = ctypes.pythonapi, module.__pyx_capi__[name]
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    returned, _, rest = api.PyCapsule_GetName(ctypes.py_object(capsule)).decode().partition("(")
    # Cython's own arguments come last, and can go unread.
    kinds = [each for each in rest[:-1].split(", ") if "__pyx_" not in each and each != "void"]

    def counted(*arguments):
        calls[name] += 1
        try:
            return function(*arguments)
        except BaseException:  # ctypes would swallow it
            traceback.print_exc()
            os._exit(1)

    types = (_TYPES.get(each.strip(), ctypes.c_ssize_t) for each in (returned, *kinds))
    _callbacks.append(callback := ctypes.CFUNCTYPE(*types)(counted))
    api.PyCapsule_SetPointer(ctypes.py_object(capsule), callback)
    setattr(module, name, counted)


def install():
    os.environ["CUPY_ACCELERATORS"] = ""
    from cupy_backends.cuda.api import driver, runtime

    for module, functions in ((runtime, _RUNTIME), (driver, _DRIVER)):
        for name, function in functions.items():
            _replace(module, name, function)
    import cupy

    def load(source, options=(), *_, **__):
        own = tuple(each for each in options if "GPUPROJ" in each)
        module = cupy.cuda.Module()
        module.load(b"%d" % _handle((source, ("--std=c++17", *own)) if own else None))
        return module

    cupy.cuda.compiler._compile_module_with_cache = load
    return cupy
