# More features than rows, which makes the problem unbounded below.
title: Log-linear regression, n > m
problem: log_linear
data: gaussian
rows: 1000
features: 10000
methods: [gd, agd, sigma, sigmasvd]
coarse_dim: 0.1
rank: 150
seconds: 3
