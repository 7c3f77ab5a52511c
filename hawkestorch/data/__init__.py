"""Events, and how they are read and stored."""
