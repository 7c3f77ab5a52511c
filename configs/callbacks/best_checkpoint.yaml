# Keeps checkpoints/best.ckpt in the run's folder. It needs data.validation or data.holdout.
best_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: log_likelihood/validation
  mode: max
  filename: best
  enable_version_counter: false
