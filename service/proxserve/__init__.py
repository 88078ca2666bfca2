"""An HTTP service for proximal operators, the lasso and polyhedral projection."""
