_target_: hawkestorch.penalties.PerLink
price: null # in log-likelihood; by default from the number of nodes and decays
