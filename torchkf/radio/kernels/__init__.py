"""The calibrator's inner loops. The torch code that each one stands in for is named in its file."""
