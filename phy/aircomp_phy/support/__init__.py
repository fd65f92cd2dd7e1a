"""What every stage uses, and none of it radio: arrays, vectors, threads, seeds, settings and the kernel cache."""
