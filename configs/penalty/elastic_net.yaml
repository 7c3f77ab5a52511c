_target_: hawkestorch.penalties.ElasticNet
strength: 1.0
l1_ratio: 0.5
diagonal: true
