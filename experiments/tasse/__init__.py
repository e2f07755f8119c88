"""The figures of Tasse (2014)."""
