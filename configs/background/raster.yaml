_target_: hawkestorch.backgrounds.Raster
values: ??? # rows from the lowest y; it needs a region
