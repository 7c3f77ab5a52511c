"""What comes next: forecasts, backtests, the next event and streams."""
