"""What a run from the command line leaves: its folder, its summary and its page."""
