"""Passes over a state that decays exponentially."""
