_target_: hawkestorch.excitations.LowRank
rank: 8
seed: 0
