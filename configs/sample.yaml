defaults:
  - _self_
  - data: file
  - sampler: aggregated
  - model: hawkes # for sampler=nuts
  - background: uniform

out: null # the run's folder; by default the first free runs/N
resume: false
overwrite: false
checkpoint_seconds: 60
chains: 4
draws: 1000
warmup: null # 1000, or 300 for NUTS
thin: null # sweeps for each draw; by default 1 to 10, and more if the aggregated chains disagree
seed: null
progress: true
phases: [] # bins or dates at which to cut counts; each phase is sampled alone

# Each like {gamma: [1, 0.01]}. Null leaves the sampler's default.
priors:
  baseline: null
  excitation: null
  decay: null
  height: null
  variance: null
  jump_shape: null
  jump_rate: null
  initial: null
  overdispersion: null
  offset: null
  exponent: null
  productivity: null
  mark_coefficient: null
