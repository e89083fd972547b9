# The paper's data is CT slices, 53,500 × 385. Pass it with --data; rows and features size the stand-in.
title: Logistic regression
problem: logistic
data: ctslices
rows: 10700
features: 385
regularization: 1.0e-06
methods: [gd, agd, adam, newsamp, sigma, sigmasvd]
coarse_dim: 0.5
rank: 60
sample_share: 0.3
seconds: 2
