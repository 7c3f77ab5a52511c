# Every GPU of each machine. Start it with torchrun or srun, and set num_nodes to the number of machines.
accelerator: cuda
devices: -1
num_nodes: 2
