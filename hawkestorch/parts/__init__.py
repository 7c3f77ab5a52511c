"""The parts that say what a process is. Engines compute with them, and models put them together."""
