"""Factorisations and their updates. Only the ways to hold a covariance are public: noise modules return them."""

from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Factor

__all__ = ["Covariance", "Dense", "Diagonal", "Factor"]
