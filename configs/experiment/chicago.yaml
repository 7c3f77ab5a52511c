# @package _global_
# Section 4.5 of Raza and Smith, "Massively Parallel Exact Inference for Hawkes Processes".
# Give it the City of Chicago's crime export, or any part of it.
data:
  path: ???
  time: Date
  node: District
  drop_incomplete: true
model:
  num_decays: 3
