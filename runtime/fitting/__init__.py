"""Fitting a model to observations, and forecasting from the fit."""
