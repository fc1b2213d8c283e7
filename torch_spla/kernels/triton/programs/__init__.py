"""The Triton programs. `launcher.program` loads them.

They call no jitted function of `triton.language`, which the interpreter could not enter unless
TRITON_INTERPRET was set before Triton's import.
"""
