_target_: hawkestorch.SpatioTemporalHawkes
region: null # x min, x max, y min, y max; by default the box around the events
decay: null
variance: null
fixed: []
dtype: float64
