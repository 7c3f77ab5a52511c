"""Questions for a fitted model, and the files and page that a run leaves."""
