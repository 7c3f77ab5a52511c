# One GPU.
accelerator: cuda
devices: 1
num_nodes: 1
