defaults:
  - baseline: null
  - excitation: null
  - transmission: null
  - _self_

_target_: hawkestorch.HistogramHawkes
max_lag: 14
kernel: null
profile: null # hour_of_day, day_of_week, a period in bins, or a list of values
overdispersion: false # true for negative binomial counts, or shared for one value for all nodes
response: null # exponential, softplus or rectified, which give each lag a weight of either sign
fixed: []
dtype: float64
