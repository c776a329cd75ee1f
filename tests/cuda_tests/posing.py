"""PyTorch's CPU tensors pose as CUDA ones, with the streams and the graphs of stand_in.py."""

import contextlib
import types
import weakref
from unittest import mock

import torch
from cuda_tests import stand_in
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_streams, _pool = [0], []  # the current one last, and what a graph has the addresses of


@contextlib.contextmanager
def on_device(number, is_checked=True):
    """All tensors seem to be there, but those that `torch.empty` has made elsewhere."""
    empty = torch.empty

    def allocate(*shape, device=None, **options):
        tensor = empty(*shape, **options)
        tensor.posing_on = number
        if size := tensor.numel() * tensor.element_size():
            stand_in.memory[tensor.data_ptr()] = size, number
            weakref.finalize(tensor, stand_in.memory.pop, tensor.data_ptr(), None)
        if stand_in.graphs:
            _pool.append(tensor)
        return tensor

    with (
        mock.patch.multiple(
            torch.Tensor,
            create=True,
            is_cuda=True,
            is_cpu=False,
            get_device=lambda self: getattr(self, "posing_on", number),
        ),
        mock.patch.multiple(
            torch.cuda,
            current_stream=lambda device=None: types.SimpleNamespace(cuda_stream=_streams[-1]),
            is_current_stream_capturing=lambda: _streams[-1] in stand_in.graphs,
        ),
        mock.patch.object(torch, "empty", allocate if is_checked else empty),
    ):
        yield


@contextlib.contextmanager
def new_stream(device=0):
    _streams.append(stand_in.new_handle(device=device))
    try:
        yield _streams[-1]
    finally:
        _streams.pop()


@contextlib.contextmanager
def capture(with_operators):
    """Gives the replay. `with_operators`, it has PyTorch's own too, and the layer takes its own."""
    with new_stream() as stream:
        work = stand_in.graphs[stream] = []
        try:
            with _Recorder(work) if with_operators else contextlib.nullcontext():
                yield lambda: [each() for each in work]
        finally:
            del stand_in.graphs[stream]


class _Recorder(TorchDispatchMode):
    def __init__(self, work):
        super().__init__()
        self._work = work

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        assert "scalar_dense" not in str(operator), "a download during a capture"
        found = operator(*arguments, **options or {})
        _pool.append((arguments, found))

        @torch.no_grad()
        def replay():
            again = operator(*arguments, **options or {})
            for old, new in zip(tree_leaves(found), tree_leaves(again), strict=True):
                old.data.copy_(new)

        if operator.namespace == "aten" and not (operator.is_view or "empty" in str(operator)):
            self._work.append(replay)
        return found
