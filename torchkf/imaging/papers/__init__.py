"""The studies of Cano et al. (2024) and Robert-Dautun (2022)."""
