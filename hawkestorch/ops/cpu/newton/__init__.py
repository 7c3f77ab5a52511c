"""Fits of baselines and links, with the kernel held."""
