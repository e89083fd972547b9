# The paper's data is W8T, 14,951 × 300. Pass it with --data; rows and features size the stand-in.
title: Non-linear least squares
problem: least_squares
data: w8t
rows: 14951
features: 300
starts: [zero, normal]
methods: [gd, agd, adam, cubic, sigmasvd]
coarse_dim: 0.5
rank: 60
seconds: 2
