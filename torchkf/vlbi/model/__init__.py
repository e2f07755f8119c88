"""The a-priori delay of the IERS Conventions (2010), in numpy and ERFA."""
