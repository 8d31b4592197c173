"""Newton's method on the dual: any mandate, on any covariance that is in memory."""
