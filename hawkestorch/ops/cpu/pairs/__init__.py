"""Sums over pairs of events."""
