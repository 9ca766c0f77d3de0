"""What XLA's GPU and TPU compilers make of a batch of each method. It needs no device."""
