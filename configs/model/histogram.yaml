defaults:
  - baseline: null
  - excitation: null
  - _self_

_target_: hawkestorch.HistogramHawkes
max_lag: 14
kernel: null
fixed: []
dtype: float64
