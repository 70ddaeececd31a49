"""The block particle filter and the ensemble Kalman filter, measured for docs/many-coordinates.md."""
