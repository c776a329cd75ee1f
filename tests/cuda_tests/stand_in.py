"""A stand-in for CUDA's runtime and driver, on which the real CuPy runs with no GPU.

It has two devices. Their memory is host memory, and gpuproj's kernels go to the emulator. CuPy's
own kernels do nothing, but its checks of types and shapes run, and so do its pools. `install` must
come before `import cupy`, in a process that then ends by `os._exit`.
"""

import collections
import ctypes
import itertools
import os
import sys
import threading
import traceback
import warnings

from cuda_tests import emulator

from gpuproj import UnsolvedWarning

calls = collections.Counter()
launches = []  # the name, the device and the stream of each of gpuproj's
violations = []  # what CUDA would refuse
contexts = set()  # the devices that have one
memory = {}  # by first address: the size and the device
graphs = {}  # by stream, the work of a capture in progress
is_idle = False  # to time the host: nothing is launched or checked
_libc, _handles, _objects, _callbacks = ctypes.CDLL(None), itertools.count(1000), {}, []
_libc.malloc.restype, _libc.malloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t]
_owners, _thread = {}, threading.local()  # the device of each handle, and that of each thread
# By their numbers in cudaDeviceAttr: the compute capability, and the shared memory to opt in to.
_ATTRIBUTES = {75: 8, 76: 0, 97: 99 * 1024}
_HOST_COPIES = {1: "an upload", 2: "a download"}  # by their numbers in cudaMemcpyKind
_IDLE_ANSWERS = {"launchKernel": None, "_ensure_context": None, "getDevice": 0}
_NOT_IN_GRAPHS = {
    **dict.fromkeys(("malloc", "hostAlloc", "free", "freeHost"), "an allocation"),
    **dict.fromkeys(("streamSynchronize", "deviceSynchronize", "eventSynchronize"), "a wait"),
    **dict.fromkeys(("streamQuery", "eventQuery", "memcpy", "memset"), "a wait"),
    "moduleLoadData": "a load",
}
_TYPES = {
    "PyObject *": ctypes.py_object,
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "float": ctypes.c_float,
}


def current_device():
    return getattr(_thread, "device", 0)


def _set_device(device):
    _thread.device = device
    contexts.add(device)


def _use_device():
    _set_device(current_device())
    return current_device()


def new_handle(value=None, device=None):
    _objects[number := next(_handles)] = value
    _owners[number] = _use_device() if device is None else device
    return number


def _allocate(size, *_, is_pinned=False):
    # What CuPy's idle kernels leave unwritten then reads as small positive numbers.
    address = ctypes.memset(_libc.malloc(size), 0x3F, size)
    memory[address] = size, None if is_pinned else _use_device()
    return address


def _device_at(address):
    found = (at for first, (size, at) in list(memory.items()) if 0 <= address - first < size)
    return next(found, None)


def _queue(stream, work):
    if graphs and stream not in graphs:
        violations.append(f"{'another' if stream else 'the legacy'} stream during a capture")
    graphs[stream].append(work) if stream in graphs else work()


def _copy(to, source, size, kind, stream=0):
    ends = _device_at(to), _device_at(source)
    if graphs and (kind in _HOST_COPIES or ends == (None, None)):
        violations.append(f"{_HOST_COPIES.get(kind, 'a copy')} during a capture")
    _queue(stream, lambda: ctypes.memmove(to, source, size))


def _fill(to, value, size, stream=0):
    _queue(stream, lambda: ctypes.memset(to, value, size))


def _get_function(module, name):
    source = _objects[module]
    return new_handle(emulator.Kernel(*source, name) if source else None, _owners[module])


def _launch(function, *arguments):
    grid, threads, (shared, stream, parameters) = arguments[:2], arguments[3], arguments[6:9]
    if not (kernel := _objects[function]):
        return _queue(stream, _nothing)
    assert shared <= _objects.get(("shared", function), 48 * 1024)
    places = (ctypes.c_void_p * len(kernel.parameters)).from_address(parameters)
    sizes = [8 if kind[0] == "*" else int(kind[1:]) for kind in kernel.parameters]
    values = [
        ctypes.create_string_buffer(ctypes.string_at(*each))
        for each in zip(places, sizes, strict=True)
    ]
    device, others = _use_device(), set(map(_device_at, kernel.pointers_in(values)))
    for other in (others | {_owners[function], _owners.get(stream)}) - {None, device}:
        violations.append(f"{kernel.name} runs on cuda:{device}, with something of cuda:{other}")
    launches.append((kernel.name, device, stream))

    def run():
        copied = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        kernel.run(grid, threads, shared, copied)

    _queue(stream, run)


def _launch_graph(graph, stream):
    for work in _objects[graph]:
        _queue(stream, work)


def _nothing(*_):
    pass


_RUNTIME = {
    "malloc": _allocate,
    "hostAlloc": lambda size, *_: _allocate(size, is_pinned=True),
    "setDevice": _set_device,
    "getDevice": current_device,
    "_ensure_context": _use_device,
    **dict.fromkeys(("memcpy", "memcpyAsync"), _copy),
    **dict.fromkeys(("memset", "memsetAsync"), _fill),
    **dict.fromkeys(
        ("streamCreate", "streamCreateWithFlags", "streamCreateWithPriority"),
        lambda *_: new_handle(),
    ),
    **dict.fromkeys(("eventCreate", "eventCreateWithFlags"), lambda *_: new_handle()),
    **dict.fromkeys(("free", "freeHost", "deviceSynchronize"), _nothing),
    **dict.fromkeys(("streamSynchronize", "streamWaitEvent", "streamDestroy"), _nothing),
    **dict.fromkeys(("eventRecord", "eventSynchronize", "eventDestroy"), _nothing),
    **dict.fromkeys(("graphDestroy", "graphExecDestroy"), _nothing),
    **dict.fromkeys(("pointerGetMemoryType", "eventQuery", "streamQuery"), lambda *_: 0),
    **dict.fromkeys(("driverGetVersion", "runtimeGetVersion"), lambda: 12080),
    "getDeviceCount": lambda: 2,
    "deviceGetAttribute": lambda attribute, device: _ATTRIBUTES.get(attribute, 32),
    "getDeviceProperties": lambda device: {
        "name": b"Stand-in",
        "major": 8,
        "minor": 0,
        "totalGlobalMem": 2**32,
    },
    "memGetInfo": lambda: (2**32, 2**32),
    "eventElapsedTime": lambda start, end: float(end - start),
    "streamIsCapturing": lambda stream: stream in graphs,
    "streamBeginCapture": lambda stream, *_: graphs.update({stream: []}),
    "streamEndCapture": lambda stream: new_handle(graphs.pop(stream)),
    "graphInstantiate": lambda graph: graph,
    "graphLaunch": _launch_graph,
}
_DRIVER = {
    "moduleLoadData": int,
    "ctxGetCurrent": lambda: int(hasattr(_thread, "device")),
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
        if is_idle and name in _IDLE_ANSWERS:
            return _IDLE_ANSWERS[name]
        calls[name] += 1
        if graphs and name in _NOT_IN_GRAPHS:
            violations.append(f"{_NOT_IN_GRAPHS[name]} during a capture")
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
        module.load(b"%d" % new_handle((source, ("--std=c++17", *own)) if own else None))
        return module

    cupy.cuda.compiler._compile_module_with_cache = load
    return cupy


def run_checks(namespace):
    """Those named on the command line, or all. It ends the process."""
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", UnsolvedWarning)  # CuPy's idle kernels leave garbage
    failures = 0
    for name in sys.argv[1:] or [name for name in namespace if name.startswith("check_")]:
        try:
            namespace[name]()
            assert not violations, violations
            print(name, "passed", flush=True)
        except Exception:
            failures += 1
            traceback.print_exc()
        violations.clear()
    sys.stderr.flush()
    os._exit(failures)
