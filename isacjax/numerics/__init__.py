"""JAX plumbing that knows nothing of radio: precision, compiling, checks of arguments."""
