"""The command line: it parses flags, calls a job and prints the result.

`main.py` lists the commands, and `commands/` holds them. To keep `--help` quick, a module that declares flags
imports nothing heavy at its top: each function imports the jobs and libraries that it uses.
"""
