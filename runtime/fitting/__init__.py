"""Estimating params from observations, and forecasting from the estimates."""
