# More rows than features.
title: Log-linear regression, m > n
problem: log_linear
data: gaussian
rows: 10000
features: 1000
methods: [gd, agd, newsamp, sigma, sigmasvd]
coarse_dim: 0.5
rank: 150
sample_share: 0.3
seconds: 6
