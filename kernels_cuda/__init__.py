"""Triton kernels for the Hawkes scan. Tensors in, tensors out; `launch.py` shows how the stages fit together."""

from .launch import Batch, chunk_size, log_rates

__all__ = ["Batch", "chunk_size", "log_rates"]
