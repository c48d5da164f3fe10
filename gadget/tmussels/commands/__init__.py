"""One module per command. Each has `add_arguments(parser)` and `run(args) -> int`; its docstring is its help.

A module is imported only when its command is chosen, and imports the numerics only inside `run`.
"""
