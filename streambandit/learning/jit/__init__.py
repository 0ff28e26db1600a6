"""The numba binding and its cache: the only code that knows numba's insides."""
