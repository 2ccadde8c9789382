"""Where states and outputs live: a point, `plus`, `minus`, and a covariance in the tangent."""
