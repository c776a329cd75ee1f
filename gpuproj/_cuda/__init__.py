"""The CUDA engine. Nothing here imports CuPy, or starts CUDA, before a call needs it."""
