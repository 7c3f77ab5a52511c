# It needs data.validation or data.holdout.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: log_likelihood/validation
  mode: max
  patience: 10
