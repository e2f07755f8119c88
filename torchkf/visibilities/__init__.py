"""What calibration and imaging share: visibility files, sky models and solutions."""
