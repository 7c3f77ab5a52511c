"""Triton kernels: tensors in, tensors out. `launch.py` shows how the scan's stages fit together."""

from . import pairs
from .launch import Batch, Links, chunk_size, kernel_mass, key_gradient, last_state, log_rates

__all__ = ["Batch", "Links", "chunk_size", "kernel_mass", "key_gradient", "last_state", "log_rates", "pairs"]
