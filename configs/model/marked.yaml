defaults:
  - baseline: null
  - _self_

_target_: hawkestorch.MarkedHawkes
constant_jumps: false # gamma jumps must be observed, with --jump
decay: null
initial: null
fixed: []
backend: auto
batch_size: null
dtype: float64
