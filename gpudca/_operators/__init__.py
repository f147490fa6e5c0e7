"""The matrix A as products and column subsets: dense, sparse, matrix-free, centred, split."""
