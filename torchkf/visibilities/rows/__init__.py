"""What all formats share: rows of visibilities, and the way from them onto dense time steps."""
