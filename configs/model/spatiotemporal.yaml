defaults:
  - baseline: null
  - excitation: null
  - _self_

_target_: hawkestorch.SpatioTemporalHawkes
region: null # x min, x max, y min, y max; by default the box around the events
decay: null
variance: null
mark_effect: null # as for model=hawkes
fixed: []
dtype: float64
