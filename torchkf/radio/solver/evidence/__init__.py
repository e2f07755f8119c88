"""From one step of visibilities to sums that add over baselines, channels and machines."""
