defaults:
  - baseline: null
  - excitation: null
  - _self_

_target_: hawkestorch.HistogramHawkes
max_lag: 14
kernel: null
profile: null # hour_of_day, day_of_week, a period in bins, or a list of values
overdispersion: false # true for negative binomial counts
fixed: []
dtype: float64
