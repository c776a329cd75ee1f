"""A test double for the part of CuPy that gpuproj uses, on the model in fake_device.py."""

import contextlib
import operator
import types

import numpy as np
from cuda_tests import emulator, fake_device
from cuda_tests.fake_device import Allocation, poisoned, root_of

FUNCTIONS = ("abs", "clip", "concatenate", "isnan", "maximum", "minimum", "sqrt")
FUNCTIONS += ("exp2", "log2", "rint", "swapaxes", "moveaxis", "amax", "amin", "sign", "argsort")
FUNCTIONS += ("take_along_axis", "ones_like")
ROUNDINGS = ("nextafter", "ldexp", "rint", "ceil", "floor")
METHODS = ("all", "any", "argmax", "argmin", "astype", "copy", "cumsum", "max", "min", "sum")
OPERATORS = ("add", "sub", "mul", "truediv", "and", "or", "matmul", "pow")
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def build(gpu):
    """The modules `cupy`, `cupyx` and `cupyx.scipy.sparse`."""

    def current():
        return gpu.stream_stack[-1]

    def unwrap(value):
        if isinstance(value, np.ndarray) and value.ndim:
            raise TypeError("a NumPy array cannot be an operand on the device")
        if isinstance(value, tuple | list):
            return type(value)(map(unwrap, value))
        return value._data if isinstance(value, ndarray) else value

    def buffers(values):
        for value in values:
            yield from (
                buffers(value)
                if isinstance(value, tuple | list)
                else [value][: isinstance(value, np.ndarray)]
            )

    def deferred(function, what="array"):
        def call(*arguments, **options):
            operands = unwrap(arguments)

            def compute():
                with np.errstate(all="ignore"):
                    return np.asarray(function(*operands, **options))

            like = compute()  # on whatever is there now, for the shape alone
            out = empty(like.shape, like.dtype)
            data = out._data
            current().enqueue(what, lambda: np.copyto(data, compute()), [data, *buffers(operands)])
            return out

        return call

    class Device:
        id = 0

        def synchronize(self):
            for stream in list(gpu.streams):
                stream.synchronize()

        @property
        def attributes(self):
            return {
                "SingleToDoublePrecisionPerfRatio": 32,
                "MemoryClockRate": 1,
                "GlobalMemoryBusWidth": 1,
                "MaxSharedMemoryPerBlockOptin": gpu.shared_bytes,
            }

        def __init__(self, device=None):
            assert device in (None, 0)

        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

    class ndarray:
        __array_ufunc__ = None
        device = Device()

        def __init__(self, data, allocation):
            self._data, self._allocation = data, allocation
            self.shape, self.dtype, self.ndim = data.shape, data.dtype, data.ndim
            self.size, self.flags, self.strides = data.size, data.flags, data.strides

        @property
        def data(self):
            return types.SimpleNamespace(ptr=self._data.ctypes.data if self.size else 0)

        def __array__(self, *_, **__):
            raise TypeError("Implicit conversion to a NumPy array is not allowed")

        __iter__ = __bool__ = __float__ = __int__ = __array__

        def __len__(self):
            return len(self._data)

        def __dlpack_device__(self):
            return 2, 0

        def _view_or_copy(self, function, *arguments):
            data = function(self._data, *unwrap(arguments))
            if isinstance(data, np.ndarray) and root_of(data) is root_of(self._data):
                return ndarray(data, self._allocation)
            return deferred(function)(self, *arguments)

        def __getitem__(self, key):
            assert getattr(key, "dtype", None) != np.dtype(bool), "a mask would synchronize"
            return self._view_or_copy(operator.getitem, key)

        def __setitem__(self, key, value):
            operands = unwrap((self, key, value))
            current().enqueue("array", lambda: operator.setitem(*operands), buffers(operands))

        def reshape(self, *shape):
            return self._view_or_copy(np.ndarray.reshape, *shape)

        @property
        def T(self):
            return self._view_or_copy(np.transpose)

        def view(self, dtype):
            return self._view_or_copy(np.ndarray.view, dtype)

        def set(self, arr, stream=None):
            data = self._data
            require_staging(arr, data)
            (stream or current()).enqueue("upload", lambda: np.copyto(data, arr), [data])

        def get(self, stream=None, order="C", out=None, blocking=True):
            data, stream = self._data, stream or current()
            if not blocking:
                require_staging(out, data)
            out = poisoned(self.shape, self.dtype) if out is None else out
            gpu.downloads.append(self.shape)
            stream.enqueue("download", lambda: np.copyto(out, data), [data])
            if blocking:
                stream.synchronize()
            return out

    for name in METHODS:
        setattr(ndarray, name, deferred(getattr(np.ndarray, name)))
    for name in (*OPERATORS, *(f"r{name}" for name in OPERATORS), *COMPARISONS, "neg", "invert"):
        setattr(ndarray, f"__{name}__", deferred(getattr(np.ndarray, f"__{name}__")))

    def require_staging(host, data):
        assert id(root_of(host)) in gpu.pinned, "only a copy with pinned memory overlaps"
        assert (host.shape, host.dtype) == (data.shape, data.dtype)
        assert host.flags.c_contiguous
        assert data.flags.c_contiguous

    def empty(shape, dtype=float):
        blank = poisoned(shape, dtype)
        allocation = get_allocator()(blank.nbytes)
        (data := np.ndarray(blank.shape, dtype, allocation.data))[...] = blank
        return ndarray(data, allocation)

    def malloc(size):
        return Allocation(gpu, np.empty(size, np.uint8))

    def get_allocator():
        return (gpu.of_thread("allocators", []) or [malloc])[-1]

    @contextlib.contextmanager
    def using_allocator(allocator=None):
        gpu.of_thread("allocators", []).append(allocator)
        try:
            yield
        finally:
            gpu.of_thread("allocators", []).pop()

    def empty_pinned(shape, dtype=float):
        array = poisoned(shape, dtype)
        gpu.pinned[id(array)] = array
        return array

    def zeros(shape, dtype=float):
        return deferred(np.zeros)(shape, dtype)

    def asarray(a, dtype=None, *, blocking=False):
        if isinstance(a, ndarray):
            return a if dtype in (None, a.dtype) else a.astype(dtype)
        host = np.array(a, dtype)
        array = deferred(lambda: host, "upload")()
        if blocking:
            current().synchronize()
        return array

    def ascontiguousarray(a, dtype=None):
        is_ready = a.flags.c_contiguous and a.dtype == (dtype or a.dtype)
        return a if is_ready else deferred(np.ascontiguousarray)(a, dtype)

    def broadcast_to(array, shape):
        return array._view_or_copy(np.broadcast_to, shape)

    def from_dlpack(array):
        return array.__dlpack__(stream=current())

    def where(condition, x, y):
        condition.astype  # noqa: B018 (CuPy fails so on a Python bool)
        return deferred(np.where)(condition, x, y)

    def frexp(x):
        return tuple(deferred(lambda a, k=k: np.frexp(a)[k])(x) for k in range(2))

    class RawKernel:
        max_dynamic_shared_size_bytes = 47 * 1024

        def __init__(self, source, name):
            self._kernel = emulator.Kernel(*source, name)

        def __call__(self, grid, block, args, *, shared_mem=0):
            assert (
                shared_mem <= self.max_dynamic_shared_size_bytes < gpu.shared_bytes
                or not shared_mem
            )
            assert all(each.size == 1 for each in args if isinstance(each, np.ndarray))
            operands = [each._data if isinstance(each, ndarray) else each for each in args]
            run, arrays = (
                self._kernel.prepare(grid, block, operands, shared_mem),
                list(buffers(operands)),
            )
            values = [each.tobytes() if each.dtype.kind == "V" else b"" for each in operands]
            pointers = list(self._kernel.pointers_in(values))

            def queue_on(stream):
                held = [*arrays, *map(gpu.memory_at, pointers)]
                stream.enqueue(self._kernel.name, lambda held=held: run(gpu.is_reversed), held)

            if current().captured is None:
                gpu.counts["launch"] += 1
                queue_on(current())
            else:
                current().captured.append(queue_on)

    class RawModule:
        def __init__(self, *, code=None, options=()):
            self._source = code, options

        def get_function(self, name):
            return RawKernel(self._source, name)

    def new_stream(non_blocking=False):
        gpu.counts["stream"] += 1
        return fake_device.Stream(gpu, non_blocking)

    new_stream.null = gpu.null_stream

    class csr_matrix:
        def __init__(self, arg1):
            self._matrix, self.shape, self.nnz = arg1.copy(), arg1.shape, arg1.nnz

        def __matmul__(self, other):
            return deferred(self._matrix.__matmul__)(other)

    def namespace(name, **members):
        module = types.ModuleType(name)
        vars(module).update(members)
        return module

    def properties(device):
        return {"name": b"Emulator", "major": 0, "minor": 0, "totalGlobalMem": gpu.memory}

    runtime = namespace(
        "runtime",
        CUDARuntimeError=type("CUDARuntimeError", (RuntimeError,), {}),
        getDevice=lambda: 0,
        getDeviceCount=lambda: 1,
        getDeviceProperties=properties,
        memGetInfo=lambda: (gpu.memory - gpu.used, gpu.memory),
    )
    cuda = namespace(
        "cuda",
        Device=Device,
        Event=fake_device.Event,
        Stream=new_stream,
        get_current_stream=current,
        get_elapsed_time=fake_device.get_elapsed_time,
        get_allocator=get_allocator,
        using_allocator=using_allocator,
        memory=namespace("memory", OutOfMemoryError=fake_device.OutOfMemoryError),
        runtime=runtime,
    )
    pool = namespace(
        "pool",
        malloc=malloc,
        free_bytes=lambda: 0,
        free_all_blocks=lambda: None,
        used_bytes=lambda: gpu.used,
        set_limit=lambda size=None: setattr(gpu, "memory", size or 2**32),
    )
    own = (
        ndarray,
        empty,
        zeros,
        asarray,
        ascontiguousarray,
        broadcast_to,
        from_dlpack,
        where,
        frexp,
        RawKernel,
        RawModule,
    )
    cupy = namespace(
        "cupy",
        __version__="emulated",
        cuda=cuda,
        get_default_memory_pool=lambda: pool,
        **{member.__name__: member for member in own},
        **{name: deferred(getattr(np, name)) for name in (*FUNCTIONS, *ROUNDINGS)},
    )
    sparse = namespace("cupyx.scipy.sparse", csr_matrix=csr_matrix)
    return cupy, namespace("cupyx", empty_pinned=empty_pinned), sparse
