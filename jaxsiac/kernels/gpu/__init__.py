"""The back end for NVIDIA's GPUs, and its emulator for CPUs."""

from . import emulator, ptx

# Each takes a thread's code, the number of blocks, the results' types and the operands, and gives the results.
LAUNCHERS = {"gpu": ptx.launched, "emulated": emulator.launched}
