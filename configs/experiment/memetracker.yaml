# @package _global_
# Section 4.4 of Raza and Smith, "Massively Parallel Exact Inference for Hawkes Processes".
# Give it one keyword's posts as a table with the columns site and time, the time in hours.
defaults:
  - override /penalty: l1

data:
  path: ???
  time: time
  node: site
  unit: hours
model:
  num_decays: 3
penalty:
  cap: 0.05
  diagonal: false
max_passes: 1000
