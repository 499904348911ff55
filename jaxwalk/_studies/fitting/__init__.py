"""Fitting by weighted least squares: any model, and a constant tensor with no model to write."""
