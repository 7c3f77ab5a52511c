# Mini-batches of sequences. With data.validation or data.holdout, it stops early on those.
_target_: hawkestorch.training.AdamW
lr: 0.05
batch_size: 64
weight_decay: 0.01
patience: 3
tolerance: 0.1
