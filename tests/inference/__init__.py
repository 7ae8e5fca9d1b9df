"""Every variance and interval, against the method pages written out in `by_hand`."""
