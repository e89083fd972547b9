# The paper's data is Gisette, 6,000 × 5,000. Pass it with --data; rows and features size the stand-in.
title: The escape rate over N
kind: escape_rate
data: gisette
rows: 960
features: 800
paper_features: 5000
coarse_dims: [0.1, 0.13, 0.26, 0.36, 0.42, 0.46]
rank: 450
seeds: 50
iterations: 40
seconds: 3600
