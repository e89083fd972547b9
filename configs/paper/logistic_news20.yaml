# The paper's data is News20, 19,996 × 1,355,129. Pass it with --data; rows and features size the stand-in.
title: Logistic regression
problem: logistic
data: news20
rows: 19996
features: 1355129
regularization: 1.0e-12
methods: [gd, agd, adam, sigma, sigmasvd]
coarse_dim: 0.001
rank: 100
seconds: 6
