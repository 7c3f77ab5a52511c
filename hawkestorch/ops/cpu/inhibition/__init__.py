"""Passes and thinning for a drive that can be negative."""
