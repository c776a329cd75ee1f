"""svmASL (Gonzalez-Lima, Hager and Zhang, sections 9 and 10).

The variables are signed, b = label * alpha, so the dual is to minimize b'K b / 2 - labels'b over a
box, with a sum of zero.
"""
