# The paper's data is CovType, 581,012 × 54. Pass it with --data; rows and features size the stand-in.
title: Non-linear least squares
problem: least_squares
data: covtype
rows: 58101
features: 54
starts: [zero, normal]
methods: [gd, agd, adam, cubic, sigmasvd]
coarse_dim: 0.7
rank: 5
seconds: 2
