"""Settings, the array store, the request pipeline and the worker processes that run it."""
