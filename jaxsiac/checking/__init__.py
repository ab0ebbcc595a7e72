"""`jaxsiac check`: proving and timing the kernels on this machine's default device. It reads no file."""
