"""The imager behind ``torchkf image``."""
