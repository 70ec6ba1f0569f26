"""The doubly-dispersive channel. Drawing its paths is kept apart from applying them."""
