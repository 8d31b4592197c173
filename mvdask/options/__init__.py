"""The options of the public functions, each declared once with its default.

Nothing here imports NumPy or pandas when it loads, so that the command line's help is instant.
"""
