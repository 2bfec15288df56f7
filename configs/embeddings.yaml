# Hundreds of columns as a mixture of factor analysers, chosen by BIC. The topics of embeddings need no config.
covariance: lowrank
rank: 8
