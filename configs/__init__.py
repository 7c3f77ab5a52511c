"""Hydra configs. They install as `hawkestorch.configs`."""
