# The CPU. More devices means more processes.
accelerator: cpu
devices: 1
num_nodes: 1
