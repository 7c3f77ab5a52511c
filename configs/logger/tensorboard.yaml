# Writes to the run's tensorboard/ folder.
enabled: true
