"""The Numba backend. Kernels are serial and release the GIL; `threads` runs them side by side."""
