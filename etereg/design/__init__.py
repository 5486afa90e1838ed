"""How people were sampled and assigned: weights, clusters, blocks, known propensities."""
