"""Data to train and test on."""
