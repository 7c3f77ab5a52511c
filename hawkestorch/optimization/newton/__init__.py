"""Newton's method on working sets, and the search over decays."""
