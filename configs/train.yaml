defaults:
  - _self_
  - data: file
  - model: hawkes
  - background: uniform
  - optimizer: auto
  - penalty: none
  - trainer: default
  - logger: tensorboard
  - callbacks: none
  - experiment: null

out: null # the run's folder; by default the first free runs/N, or Hydra's own under scripts/train.py
auto: false # choose the baseline, the kernel and the links
goal: explain # of auto: explain, or predict, which chooses on held-out data
jitter: null # a width such as 10ms: after the fit, test which links are faster than that
resume: false
overwrite: false
max_passes: null
restarts: 0
seed: null # of the shuffling under optimizer=adamw, and of whatever your own parts draw
progress: true
checkpoint_seconds: 60
timeout_seconds: 300 # how long a rank waits for the others

data: # more files, which are read as data.path is
  validation: null # scored as the fit goes
  test: null # scored once, at the end

select:
  over: null # strength or num_decays
  values: null # a list, or null for a default grid
  criterion: held_out # or bic
