"""The first pass: find each station's fringe and keep hold of it."""
