"""What the past passes on, and the futures that are drawn from it."""
