"""Light curves: from the flux measured at each step to a filtered and a smoothed curve, and its flares."""
