"""Arguments, memory, display, files and threads. Nothing here knows of events."""
