"""Timings and long studies. Run each from the checkout's root, as `python -m benchmarks.<name>`."""
