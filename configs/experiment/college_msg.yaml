# @package _global_
# The same kind of fit on SNAP's CollegeMsg network: 1,350 senders, with the columns src and time.
defaults:
  - override /penalty: l1

data:
  path: ???
  time: time
  node: src
  input_unit: s
model:
  num_decays: 3
penalty:
  cap: 0.05
  diagonal: false
max_passes: 1000
