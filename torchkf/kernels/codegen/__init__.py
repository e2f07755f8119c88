"""Turns matrix recursions written in Python into machine code, through LLVM.

A recursion is a function of a `Space`. Running it does no arithmetic: each matrix operation writes the instructions
that will. `RowSpace` writes one kernel for all sizes; `LaneSpace` unrolls for one size and runs several sequences in
the lanes of each vector register. So each algorithm is written once and serves both.
"""
