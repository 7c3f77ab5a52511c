"""Drawing events by branching, and counts bin by bin."""
