"""Jones terms. Their public names are in `torchkf.radio`."""
