_target_: hawkestorch.backgrounds.Mixture
centres: ???
roads: null
resolution: 128
