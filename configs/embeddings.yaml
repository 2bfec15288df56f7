# Hundreds of columns: a mixture of factor analysers.
covariance: lowrank
rank: 8
