"""Linear Gaussian state-space models: the Kalman filter and smoother, as parallel scans."""
