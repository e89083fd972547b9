# The paper's data is W8T, 14,951 × 300. Pass it with --data; rows and features size the stand-in.
title: Squared-hinge SVM
problem: svm
data: w8t
rows: 14951
features: 300
regularization: 1000
methods: [gd, agd, adam, newsamp, sigma, sigmasvd]
coarse_dim: 0.5
rank: 60
sample_share: 0.5
seconds: 2
