"""Changes of variables that turn a metric into a norm which the kernels take."""
