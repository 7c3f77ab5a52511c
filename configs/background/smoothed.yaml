_target_: hawkestorch.backgrounds.Smoothed # for model=etas
neighbours: 5
least_width: 0.05 # in the locations' units, or in kilometres with --lonlat
