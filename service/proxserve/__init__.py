"""An HTTP service for proximal operators, the lasso and polyhedral projection."""

__version__ = "0.1.0"
