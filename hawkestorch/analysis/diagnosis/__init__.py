"""Checks of whether a model's answer can be believed, and the automatic choice of a model that passes them."""
