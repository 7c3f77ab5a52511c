"""The likelihood as a layer, and the scan with gates, on plain tensors in natural units."""

from .gated import gated_scan
from .likelihood import log_likelihood

__all__ = ["gated_scan", "log_likelihood"]
