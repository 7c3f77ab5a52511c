"""Questions for a fitted model."""
