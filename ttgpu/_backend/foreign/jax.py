"""Everything that is specific to JAX. Nothing here imports it before the user has."""

import sys
from typing import Any


def is_namespace(xp: Any) -> bool:
    return xp is sys.modules.get("jax.numpy")


def owns(array: object) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(array, jax.Array)


def is_traced(array: object) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(array, jax.core.Tracer)


def has_double_precision() -> bool:
    return bool(sys.modules["jax"].config.jax_enable_x64)


def name_of(device: Any) -> str:
    platform = getattr(device, "platform", "cpu")
    return "cpu" if platform == "cpu" else f"{platform.replace('gpu', 'cuda')}:{device.id}"
