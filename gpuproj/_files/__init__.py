"""Reading and writing the files of models, points and results."""
