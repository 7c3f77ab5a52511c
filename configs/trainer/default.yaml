# Arguments of Lightning's Trainer; add others with +trainer.name=value. One GPU if there is one, else the CPU.
accelerator: auto
devices: 1
num_nodes: 1
