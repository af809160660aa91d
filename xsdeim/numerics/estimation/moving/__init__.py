"""The whole field's dynamics, for moving observations, smoothing, forecasts and samples."""
