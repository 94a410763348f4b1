"""Everything that is specific to PyTorch. Nothing here imports it before the user has."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from ..threads import SharedSetting


def owns(array: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(array, torch.Tensor)


def is_device(device: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(device, torch.device)


def is_gpu(device: Any) -> bool:
    return is_device(device) and device.type == "cuda"


def is_cpu(device: Any) -> bool:
    return is_device(device) and device.type == "cpu"


def is_sparse(array: Any) -> bool:
    return owns(array) and array.layout != sys.modules["torch"].strided


def gpu(index: int) -> Any:
    return sys.modules["torch"].device("cuda", index)


def free_bytes(device: Any) -> int:
    gpus = sys.modules["torch"].cuda
    cached = gpus.memory_reserved(device) - gpus.memory_allocated(device)
    return int(gpus.mem_get_info(device)[0] + cached)


def _without_tf32() -> Callable[[], None]:
    """The wider settings go first, so that one that is inherited from them is left so."""
    torch, restore = sys.modules["torch"], contextlib.ExitStack()
    backends = torch.backends
    wide: list[Any] = [backends, backends.mkldnn, backends.cudnn]
    narrow: list[Any] = [
        getattr(backend, "matmul", None) for backend in (backends.cuda, backends.mkldnn)
    ]
    wide, narrow = ([o for o in each if hasattr(o, "fp32_precision")] for each in (wide, narrow))

    def switch_off(owners: list[Any]) -> None:
        for owner in owners:
            if owner.fp32_precision not in ("ieee", "none"):
                restore.callback(setattr, owner, "fp32_precision", owner.fp32_precision)
                owner.fp32_precision = "ieee"

    switch_off(wide)
    with contextlib.suppress(RuntimeError):  # The older setting is unreadable if the two disagree.
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            for owner in narrow:  # The older setting overwrites them.
                restore.callback(setattr, owner, "fp32_precision", owner.fp32_precision)
            restore.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")
    switch_off(narrow)
    return restore.close


_FULL_PRECISION = SharedSetting(_without_tf32)


@contextlib.contextmanager
def scope(device: Any) -> Iterator[None]:
    """Products at full precision, whatever autocast and TF32 are set to, and a MemoryError where
    memory runs out."""
    torch = sys.modules["torch"]
    with contextlib.ExitStack() as restore:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            restore.enter_context(torch.autocast(device.type, enabled=False))
        restore.enter_context(_FULL_PRECISION)
        try:
            yield
        except torch.cuda.OutOfMemoryError as error:
            raise MemoryError(f"{device} ran out of memory ({error}). Lower max_rank.") from error


def linalg_errors() -> tuple[type[Exception], ...]:
    torch = sys.modules.get("torch")
    return () if torch is None else (torch.linalg.LinAlgError,)


def refuse_transforms(arrays: Iterable[Any]) -> None:
    """A solve reads its numbers, so only `backward` can follow it."""
    for array in filter(owns, arrays):
        torch = sys.modules["torch"]
        if torch._C._functorch.is_functorch_wrapped_tensor(array):
            raise TypeError(
                "A solve cannot run under torch.func's grad, vmap or forward mode. Use backward or "
                "torch.autograd.grad for a gradient, and solve_many for a batch."
            )
        if (
            not is_sparse(array)
            and torch.autograd.forward_ad.unpack_dual(array).tangent is not None
        ):
            raise TypeError(
                "A solve has no forward-mode derivative. Use backward or torch.autograd.grad."
            )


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
