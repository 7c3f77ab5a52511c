"""The likelihood as a layer, on plain tensors in natural units."""

from .likelihood import log_likelihood

__all__ = ["log_likelihood"]
