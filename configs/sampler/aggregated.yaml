name: aggregated
region: null # x min, x max, y min, y max; by default the box around the cells
