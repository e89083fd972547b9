# The paper's data is CT slices, 53,500 × 385. Pass it with --data; rows and features size the stand-in.
title: Non-linear least squares
problem: least_squares
data: ctslices
rows: 10700
features: 385
starts: [zero, normal]
methods: [gd, agd, adam, cubic, sigmasvd]
coarse_dim: 0.5
rank: 60
seconds: 2
