"""The Kalman recursions as kernels.

Vectors are rows here, one for each of the sequences that share a covariance, so F x reads ``x @ Ft``.
"""
