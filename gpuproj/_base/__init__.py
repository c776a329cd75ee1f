"""What every layer may use: array types, other libraries' arrays, limits of size."""
