_target_: hawkestorch.baselines.Piecewise
breaks: ??? # times or dates
