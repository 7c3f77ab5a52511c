# Every GPU of this machine.
accelerator: cuda
devices: -1
num_nodes: 1
