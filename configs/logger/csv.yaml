# Writes to the run's csv/ folder. For TensorBoard as well, choose logger=[tensorboard,csv].
csv:
  _target_: lightning.pytorch.loggers.CSVLogger
  name: csv
