"""Everything that is specific to PyTorch. Nothing here imports it before the user has."""

import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any


def owns(array: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(array, torch.Tensor)


def is_gpu(device: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(device, torch.device) and device.type == "cuda"


def is_cpu(device: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(device, torch.device) and device.type == "cpu"


def is_sparse(array: Any) -> bool:
    return owns(array) and array.layout != sys.modules["torch"].strided


def gpu(index: int) -> Any:
    return sys.modules["torch"].device("cuda", index)


def free_bytes(device: Any) -> int:
    gpus = sys.modules["torch"].cuda
    cached = gpus.memory_reserved(device) - gpus.memory_allocated(device)
    return int(gpus.mem_get_info(device)[0] + cached)


def is_learnt(array: Any) -> bool:
    return owns(array) and array.requires_grad


def has_graph(array: Any) -> bool:
    """Whether PyTorch records what is computed from this array."""
    return is_learnt(array) and sys.modules["torch"].is_grad_enabled()


def no_graph() -> contextlib.AbstractContextManager[None]:
    torch = sys.modules.get("torch")
    return contextlib.nullcontext() if torch is None else torch.no_grad()


def zeros_in_graph(
    shapes: Sequence[tuple[int, ...]], sources: list[Any], pullback: Callable[[list], list]
) -> tuple[Any, ...]:
    """Zeros, whose gradients `pullback` turns into those of `sources`."""
    torch = sys.modules["torch"]

    class Adjoint(torch.autograd.Function):  # type: ignore[name-defined]
        @staticmethod
        def forward(_: Any, *arrays: Any) -> tuple[Any, ...]:
            return tuple(map(arrays[0].new_zeros, shapes))

        @staticmethod
        def backward(_: Any, *gradients: Any) -> tuple[Any, ...]:
            if torch.is_grad_enabled():
                raise RuntimeError("A solve gives first gradients only. Leave create_graph off.")
            return tuple(pullback([gradient.resolve_conj() for gradient in gradients]))

    return Adjoint.apply(*sources)


def gradient_of(function: Callable[[list], Any], arrays: list[Any]) -> list[Any]:
    torch = sys.modules["torch"]
    with torch.enable_grad():
        leaves = [array.detach().requires_grad_() for array in arrays]
        return list(torch.autograd.grad(function(leaves), leaves))
