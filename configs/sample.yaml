defaults:
  - _self_
  - data: file
  - sampler: aggregated
  - background: uniform

out: null # the run's folder; by default the first free runs/N
overwrite: false
chains: 4
draws: 1000
warmup: 1000
thin: null # sweeps for each draw; by default 1, and up to 10 on small data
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
