"""The entry points: runs, streams, estimates, smoothing, forecasts and the comparison of models."""
