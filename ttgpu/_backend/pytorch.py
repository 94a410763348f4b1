"""Everything that is specific to PyTorch. Nothing here imports it before the user has."""

import sys
from typing import Any


def owns(array: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(array, torch.Tensor)


def is_gpu(device: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(device, torch.device) and device.type == "cuda"


def gpu(index: int) -> Any:
    return sys.modules["torch"].device("cuda", index)


def free_bytes(device: Any) -> int:
    gpus = sys.modules["torch"].cuda
    cached = gpus.memory_reserved(device) - gpus.memory_allocated(device)
    return int(gpus.mem_get_info(device)[0] + cached)
