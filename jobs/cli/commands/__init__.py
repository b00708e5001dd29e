"""One file for each group of commands.

Each command has three parts, side by side: a protocol that gives the types of its parsed arguments, an
`add_...` function that declares its flags, and a handler that runs it and may return an exit status.
"""
