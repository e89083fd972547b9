# The paper's data is Gisette, 6,000 × 5,000. Pass it with --data; rows and features size the stand-in.
title: Non-linear least squares
problem: least_squares
data: gisette
rows: 960
features: 800
paper_features: 5000
starts: [zero, normal]
methods: [gd, agd, adam, cubic, sigmasvd]
coarse_dim: 0.5
rank: 350
seconds: 2
