"""Triton kernels: tensors in, tensors out. `scan.py` shows how the scan's stages fit together."""

from . import pairs
from .collect import kernel_mass, last_state
from .inputs import Batch, Links, Sums
from .scan import chunk_size, key_gradient, log_rates

__all__ = ["Batch", "Links", "Sums", "chunk_size", "kernel_mass", "key_gradient", "last_state", "log_rates", "pairs"]
