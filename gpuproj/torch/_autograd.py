"""How autograd records the operators.

`torch.library.register_autograd` has no forward mode and does not work under `torch.func`, so the
rules go straight into the dispatcher, where those of PyTorch's own operators are. A plain eager
call takes the same rules through a public `Function`, and skips the dispatcher.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.function import _SingleLevelFunction

from gpuproj._pipeline import RequestedOutputs, rules
from gpuproj.torch import _faces
from gpuproj.torch._arguments import FIXED, Arguments, Projected, Solved
from gpuproj.torch._calls import Optional, run_project
from gpuproj.torch._handles import Handle
from gpuproj.torch._operators import inward, library, project, solve


def _reads_results(call: Arguments) -> bool:
    """Tell whether a gradient rule reads the results. If not, the caller may change them."""
    return (
        call.matrix is not None
        or rules.has_norm(call)
        or getattr(call, "penalty", None) is not None
        or getattr(call, "inward", None) is not None
    )


def _what_rules_read(call: Arguments) -> list[Optional]:
    """Return each argument that a rule reads, and None for those that the caller may change."""
    names = {"problem", "pattern", "sides", "matrix", "weights", "metric", "factor", "usual"}
    names |= {"y", "y_move"} if rules.has_norm(call) else set()
    if getattr(call, "inward", None) is not None:
        names |= {"inward", "row_lower", "row_upper", "lower", "upper", "penalty"}
    return [each if name in names else None for name, each in zip(call._fields, call, strict=True)]


def _in_order(
    found: Mapping[str, Optional],
    names: Sequence[str],
    devices: Sequence[Any],
    needs: Sequence[bool],
) -> list[Optional]:
    gradients: list[Optional] = [None] * len(needs)
    for k, is_needed in enumerate(needs):
        if is_needed and (each := found.get(names[k])) is not None:
            gradients[k] = each if each.device == devices[k] else each.to(devices[k])
    return gradients


class Eager(torch.autograd.Function):
    """The projection for eager mode, which takes the operator's `fixed` and `tensors`.

    It returns x, the multipliers if the caller or a rule needs them, and the statuses if the caller
    does. `asked` tells whether the caller wants those two.
    """

    @staticmethod
    def forward(
        context: Any,
        handle: Handle,
        asked: tuple[bool, bool],
        fixed: tuple[Any, ...],
        *tensors: Any,
    ) -> Any:
        reads = _reads_results(call := Projected(*fixed, *tensors))
        requested = RequestedOutputs(
            handle.keeps_result or call.y.is_cuda, reads or asked[0], asked[1], call.narrow
        )
        x, multipliers, status, sides = run_project(handle, call, requested, handle.mode)
        if reads:
            context.save_for_backward(x, multipliers, *_what_rules_read(call)[FIXED:])
        context.call = (
            handle,
            fixed,
            sides,
            [each if each is None else each.device for each in tensors],
        )
        context.set_materialize_grads(False)
        return x, multipliers, status

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> Any:
        (handle, fixed, sides, devices), needs = context.call, context.needs_input_grad[3:]
        x, multipliers, *tensors = context.saved_tensors or (None,) * (2 + len(needs))
        call, outputs = Projected(*fixed, *tensors), (x, multipliers, None, sides)
        found = _faces.project_backward(
            call, outputs, cotangents, Projected(*fixed, *needs), handle
        )
        return None, None, None, *_in_order(found, call._fields[FIXED:], devices, needs)


def _register(
    operator: Any, named: Any, forward_rule: Callable[..., Any], backward_rule: Callable[..., Any]
) -> None:
    def below_autograd(keys: Any, arguments: Sequence[Any]) -> Any:
        with torch._C._AutoDispatchBelowAutograd():
            return operator.redispatch(keys & torch._C._after_autograd_keyset, *arguments)

    def recall(context: Any) -> tuple[Any, Sequence[Tensor]]:
        """Recall the arguments and the results, with None for the tensors that were not kept."""
        saved, count = context.saved_tensors, len(named._fields)
        return named(saved[0], *context.numbers, *saved[3:count]), saved[count:]

    class Recorded(_SingleLevelFunction):
        @staticmethod
        def forward(context: Any, keys: Any, *arguments: Any) -> Any:
            # An outer level of `torch.func` may still have to record this call.
            with torch.enable_grad(), forward_ad._set_fwd_grad_enabled(True):
                outputs = below_autograd(keys, arguments)
            outputs = outputs if isinstance(outputs, tuple) else (outputs,)
            kept, reads = _what_rules_read(call := named(*arguments)), _reads_results(call)
            context.save_for_backward(
                *kept,
                *(each if reads or not each.is_floating_point() else None for each in outputs),
            )
            context.numbers = arguments[1:3]
            context.devices = [getattr(each, "device", None) for each in arguments]
            context.save_for_forward(*kept, *outputs)
            context.mark_non_differentiable(
                *(each for each in outputs if not each.is_floating_point())
            )
            context.set_materialize_grads(False)
            return outputs if len(outputs) > 1 else outputs[0]

        @staticmethod
        def jvp(context: Any, _: None, *tangents: Optional) -> Any:
            call, outputs = recall(context)
            # An outer level of `torch.func` may differentiate this rule, but its own must not.
            with forward_ad._set_fwd_grad_enabled(True):
                call = named(
                    *(
                        forward_ad.unpack_dual(each).primal if _is_real(each) else each
                        for each in call
                    )
                )
                moves = zip(forward_rule(call, outputs, named(*tangents)), outputs, strict=True)
                return tuple(None if move is None else move.to(each.dtype) for move, each in moves)

        @staticmethod
        def backward(context: Any, *cotangents: Optional) -> Any:
            needs = context.needs_input_grad[1:]
            found = backward_rule(*recall(context), cotangents, named(*needs))
            return None, *_in_order(found, named._fields, context.devices, needs)

    Recorded.__name__ = operator.__name__

    def kernel(keys: Any, *arguments: Any) -> Any:
        floats = list(filter(_is_real, arguments))
        has_tangents = any(forward_ad.unpack_dual(each).tangent is not None for each in floats)
        if has_tangents or (torch.is_grad_enabled() and any(each.requires_grad for each in floats)):
            with enable_single_level_autograd_function():
                return Recorded.apply(keys, *arguments)  # type: ignore[attr-defined]
        return below_autograd(keys, arguments)

    library.impl(operator, kernel, "Autograd", with_keyset=True)


def _is_real(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


_register(project, Projected, _faces.project_forward, _faces.project_backward)
_register(solve, Solved, _faces.solve_forward, _faces.solve_backward)
_register(inward, Projected, _faces.refuse, _faces.refuse)
